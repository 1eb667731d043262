"""Traces a user's model once, to name its slips and to tell its equations from any others."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hpcfit.errors import InputError
from hpcfit.models.model import Model
from hpcfit.models.parameters import Params


@dataclass(frozen=True)
class _TracedRates:
    """Compiled code is cached by its model, and a function stays itself when a global changes."""

    function: Callable[[Sequence[Any], Params], Sequence[Any]]
    equations: str = dataclasses.field(repr=False)
    x64: bool = dataclasses.field(repr=False)

    def __call__(self, state: Sequence[Any], params: Params) -> Sequence[Any]:
        return self.function(state, params)


def traced(model: Model) -> Model:
    """The same model, which is equal to an earlier one only if it still computes the same."""
    rates = model.rates.function if isinstance(model.rates, _TracedRates) else model.rates
    where, defaults = f"model {model.name}", model.complete({})

    def of_one_cell(diffusion: Any, state: list[Any], params: Params) -> Sequence[Any]:
        values = rates(state, {**params, "D": diffusion})
        if not isinstance(values, tuple | list) or len(values) != len(model.fields):
            raise InputError(f"{where}: its rates must be a tuple, with one for each field")
        return values

    try:
        closed = jax.make_jaxpr(of_one_cell)(1.0, [np.float32(0)] * len(model.fields), defaults)
        constants = [np.asarray(values).tolist() for values in closed.consts]
    except KeyError as error:
        raise InputError(f"{where}: it reads {error}, but declares no such parameter") from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            f"{where}: JAX cannot trace its rates; use jax.numpy and jax.numpy.where in place of "
            "NumPy, math and 'if', and a Parameter for any value that JAX varies"
        ) from error
    program = closed.jaxpr
    read = [*program.outvars, *(x for equation in program.eqns for x in equation.invars)]
    if any(x is program.invars[0] for x in read):
        raise InputError(
            f"{where}: its rates read D, which belongs to the geometry; read another parameter "
            "that is declared with tied_to='D'"
        )
    with jax.ensure_compile_time_eval():
        declared = [field.excursion(defaults) for field in model.fields]
        declared.append(model.stiffness and model.stiffness(defaults))
    equations, x64 = f"{program}{constants}{declared}", jnp.result_type(float) == np.float64
    return dataclasses.replace(model, rates=_TracedRates(rates, equations, x64))


def check_unchanged(model: Model) -> None:
    """Before compiling, as the code would be cached under equations that it does not solve."""
    if not isinstance(model.rates, _TracedRates):
        return
    with jax.enable_x64(model.rates.x64):
        if traced(model) != model:
            raise InputError(
                f"model {model.name}: a value that it reads has changed since the Simulation was "
                "made; make a new Simulation, or declare the value as a Parameter"
            )
