"""What every forcing offers."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from hpcfit.models.parameters import Parameter, Params
from hpcfit.numerics.shapes import Cells, Scalar, State

STRENGTH = 4.0  # a source's whole pulse leaves exp(-STRENGTH) of the way to 1 untravelled
APPLICATIONS = 10  # in a source's pulse; with four, a beat is up to a twentieth of it off


class Forcing(eqx.Module):
    """Something done to the tissue. It is applied for half a time step on either side of each.

    A subclass defines `apply`, and may list `parameters` of its own.
    """

    parameters: ClassVar[Sequence[Parameter]] = ()
    _is_a_pulse: ClassVar[bool] = False  # of current, which drives a cell through its threshold

    @abstractmethod
    def apply(self, state: State, parameters: Params, begin: Scalar, end: Scalar) -> State:
        """The state once the forcing alone has acted on it from the time `begin` to `end`."""

    def _resolved(self, parameters: Params) -> Params:
        """The parameters, with whatever is worth working out once for a whole run."""
        return parameters

    def _cell_by_cell(self, parameters: Params) -> Partial | None:
        """`apply` as a function of one cell's v, `begin` and `end`, if it is one.

        Each of its leaves is a number, or has one value a cell.
        """
        return None

    def may_act(self, begin: Scalar, end: Scalar) -> Array:
        """False lets a frame skip it. It reads no parameters, so that all members skip alike."""
        return jnp.array(True)

    def is_slow(self, dt: Any) -> bool:
        """Whether applying it around a whole interval of this length is enough."""
        return False


class Source(Forcing):
    """A source of waves that a fit finds for itself: v <- 1 - (1 - v) exp(-STRENGTH x exposure).

    A run under it starts from rest, `lead_in` frames before the first. Pulses last for `duration`.
    """

    lead_in: int = eqx.field(static=True, kw_only=True)
    duration: float = eqx.field(static=True, kw_only=True)

    @abstractmethod
    def exposure(self, parameters: Params, begin: Scalar, end: Scalar) -> Cells:
        """The share of a whole pulse that each cell gets between two times."""

    def apply(self, state: State, parameters: Params, begin: Scalar, end: Scalar) -> State:
        return state.at[0].set(self.excited(parameters, state[0], begin, end))

    def excited(self, parameters: Any, v: Cells, begin: Scalar, end: Scalar) -> Cells:
        return v - (1 - v) * jnp.expm1(-STRENGTH * self.exposure(parameters, begin, end))

    def is_slow(self, dt: Any) -> bool:
        return self.duration >= APPLICATIONS * dt

    def share(self, elapsed: Any) -> Array:
        """How much of a pulse is over. It is smooth, so that its timing has a gradient."""
        x = jnp.clip(elapsed / self.duration, 0, 1)
        return x * x * (3 - 2 * x)
