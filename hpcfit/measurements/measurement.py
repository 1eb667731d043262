"""What every instrument offers."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.errors import InputError
from hpcfit.geometry.geometry import Geometry
from hpcfit.models.parameters import Parameter, Params
from hpcfit.numerics.shapes import Cells, Movie, State, Trajectory

NEWTON_STEPS = 8


class Measurement(eqx.Module):
    """An instrument h, which records h(y, p) of the tissue's states y.

    A subclass defines `predict`, and lists any `parameters` of its own, which a fit then moves with
    the kinetics. It finds the tissue in `self.geometry`. For a fit, h gives one value a cell from
    each frame's state alone, and rises or falls steadily with the voltage.
    """

    parameters: ClassVar[Sequence[Parameter]] = ()
    _geometry: Geometry | None = eqx.field(default=None, kw_only=True, repr=False)

    @abstractmethod
    def predict(self, trajectory: Trajectory, parameters: Params) -> Movie:
        """What would be recorded of these states, (frame, field, *space), without noise."""

    def on(self, geometry: Geometry) -> Self:
        """The same instrument, looking at this geometry. A fit does this itself."""
        placed = copy.copy(self)
        object.__setattr__(placed, "_geometry", geometry)
        return placed

    @property
    def geometry(self) -> Geometry:
        if self._geometry is None:
            raise InputError(f"{type(self).__name__}: say what it looks at, with .on(geometry)")
        return self._geometry

    def voltage_change(self, error: Cells, state: State, parameters: Params) -> Cells:
        """The change in v that would remove this error in the data: error / (dh/dv)."""
        change = jnp.zeros_like(state).at[0].set(1)
        slope = jax.jvp(lambda y: self.predict(y[None], parameters)[0], (state,), (change,))[1]
        return jnp.clip(error / jnp.where(slope == 0, jnp.inf, slope), -1, 1)

    def voltage(self, data: Cells, rest: State, parameters: Params) -> Cells:
        """A voltage that would give one frame's data, by Newton's method. NaN stays NaN."""

        def improve(_: Array, v: Array) -> Array:
            state = rest.at[0].set(v)
            error = jnp.where(jnp.isnan(data), 0, data - self.predict(state[None], parameters)[0])
            return jnp.clip(v + self.voltage_change(error, state, parameters), -0.1, 1.2)

        return jax.lax.fori_loop(0, NEWTON_STEPS, improve, jnp.full_like(data, 0.5)) + 0 * data
