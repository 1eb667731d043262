"""What a cell model declares. Every solver derives from this and nothing else."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.errors import InputError
from hpcfit.models.parameters import Parameter, Params, Range, check_names, check_range, completed
from hpcfit.numerics.shapes import Cells, State


@dataclass(frozen=True)
class Field:
    """A state variable.

    Args:
        name: Its name in results.
        rest: Its value in resting tissue.
        refractory: Its value just behind a wave: a number, or a function of the parameters.
        limits: The range that a fit keeps it in.
    """

    name: str
    rest: float = 0.0
    refractory: float | Callable[[Params], Any] = 1.0
    limits: Range = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        check_range(f"field {self.name}", "limits", self.limits)
        object.__setattr__(self, "limits", tuple(self.limits))

    def excursion(self, params: Params) -> Any:
        """From rest to its refractory value."""
        value = self.refractory(params) if callable(self.refractory) else self.refractory
        return value - self.rest


VOLTAGE = Field("v", rest=0.0, refractory=0.0, limits=(0.0, 1.0))


@dataclass(frozen=True)
class Model:
    """Pointwise kinetics f, in dy/dt = f(y, p) + div(D grad v), where v alone diffuses.

    Args:
        name: Its name in results.
        fields: The components of y. The first is the voltage "v", which a fit takes to run from
            0 at rest to about 1.
        parameters: Those that `rates` reads, and the diffusion coefficient "D".
        rates: f, as (the fields' values, the parameters by name) -> one rate a field. It is
            written with `jax.numpy`, for one cell, and does not read "D".
        stiffness: The parameters -> a bound on the fastest decay rate of f, which sets the time
            step. Without one it is estimated from the Jacobian of f.
    """

    name: str
    fields: Sequence[Field]
    parameters: Sequence[Parameter]
    rates: Callable[[Sequence[Any], Params], Sequence[Any]]
    stiffness: Callable[[Params], Any] | None = None

    def __post_init__(self) -> None:
        for name, kind in (("fields", Field), ("parameters", Parameter)):
            items = tuple(getattr(self, name))  # a model is a key of JAX's caches
            if not all(isinstance(item, kind) for item in items):
                raise InputError(
                    f"model {self.name}: its {name} are a list of hpcfit.{kind.__name__}"
                )
            object.__setattr__(self, name, items)
        if not self.fields or self.fields[0].name != "v":
            raise InputError(f"model {self.name}: its first field must be the voltage, named 'v'")
        if "D" not in self.parameter_names:
            raise InputError(f"model {self.name}: it needs the diffusion coefficient, named 'D'")
        for names in (self.parameter_names, [field.name for field in self.fields]):
            if twice := [name for name in names if names.count(name) > 1]:
                raise InputError(f"model {self.name}: it names '{twice[0]}' twice")

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    def complete(self, given: Params) -> dict[str, Any]:
        """Every parameter: the given value, else the one it is tied to, else its default."""
        check_names(self.parameters, given, "parameters", self.name)
        return completed(self.parameters, given)

    def state(self, v: Cells, refractory: Any, given: Params) -> State:
        """With each hidden field this fraction of the way from rest to refractory."""
        params = completed(self.parameters, given)
        hidden = (f.rest + refractory * f.excursion(params) for f in self.fields[1:])
        return jnp.stack([v, *(jnp.broadcast_to(jnp.asarray(y, v.dtype), v.shape) for y in hidden)])

    def fastest_rate(self, params: Params) -> Any:
        """The stiffness, in the stiffest cell where parameters are maps."""
        own = {name: params[name] for name in self.parameter_names}
        return peak(self.stiffness(own) if self.stiffness else _jacobian_bound(self, own))


def largest(*values: Any) -> Any:
    """Cell by cell. Plain numbers stay on the host, where fits ask for this very often."""
    is_traced = any(isinstance(value, Array) for value in values)
    return functools.reduce(jnp.maximum if is_traced else np.maximum, values)


def peak(values: Any) -> Any:
    return values.max() if np.ndim(values) else values


@functools.partial(jax.jit, static_argnums=0)
def _jacobian_bound(model: Model, params: Params) -> Array:
    """max_i (|J_ii| + sum_j sqrt|J_ij J_ji|), over states from rest to excited and refractory.

    That is Gershgorin's bound in a form which the fields' units do not change.
    """
    space = jnp.broadcast_shapes(*map(jnp.shape, params.values()))
    samples = jnp.array(list(itertools.product(np.linspace(0, 1, 21), (0, 0.5, 1))))

    def bound(sample: Array) -> Array:
        hidden = (f.rest + sample[1] * f.excursion(params) for f in model.fields[1:])
        state = [jnp.broadcast_to(y, space) for y in (sample[0], *hidden)]
        linear = jax.linearize(lambda y: jnp.stack(model.rates(y, params)), state)[1]
        units = ([jnp.full(space, x) for x in row] for row in np.eye(len(state)))
        jacobian = jnp.stack([linear(unit) for unit in units])
        return jnp.nanmax(jnp.sqrt(jnp.abs(jacobian * jacobian.swapaxes(0, 1))).sum(0))

    return jnp.nanmax(jax.lax.map(bound, samples))
