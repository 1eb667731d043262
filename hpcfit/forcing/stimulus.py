"""Currents injected into the voltage."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from hpcfit.errors import InputError
from hpcfit.forcing.forcing import Forcing
from hpcfit.models.parameters import Params
from hpcfit.numerics.shapes import Scalar, State

ENDLESS = 2**24


class Stimulus(Forcing):
    """Rectangular pulses, during which dv/dt gains `current`.

    The current and the times may be traced, and have derivatives.

    Args:
        current: One number for every cell, or an array with one for each.
        start: When the first pulse begins.
        duration: How long each lasts.
        period: The time from one to the next. Without it there is one pulse.
        count: How many there are. With a period and no count, they never end.
    """

    current: Array
    start: Any
    duration: Any
    period: Any
    count: int = eqx.field(static=True)
    _is_a_pulse: ClassVar[bool] = True

    def __init__(
        self, current: Any, start: Any, duration: Any, period: Any = None, count: int | None = None
    ) -> None:
        self.current, self.start, self.duration = jnp.asarray(current, float), start, duration
        self.period = duration if period is None else period
        self.count = (1 if period is None else ENDLESS) if count is None else count
        if self.count < 1 or (period is None and self.count > 1):
            raise InputError(
                "Stimulus: count is at least 1, and more than one pulse needs a period"
            )
        is_traced = any(isinstance(x, jax.core.Tracer) for x in (duration, period))
        if not is_traced and not 0 < duration <= self.period:
            raise InputError("Stimulus: the duration is positive, and no longer than the period")

    def apply(self, state: State, parameters: Params, begin: Scalar, end: Scalar) -> State:
        if self.current.shape not in ((), state.shape[1:]):
            raise InputError(
                f"Stimulus: its current is {self.current.shape}, the tissue {state.shape[1:]}"
            )
        return state.at[0].add((self._time_on(begin, end) * self.current).astype(state.dtype))

    def _cell_by_cell(self, parameters: Params) -> Partial | None:
        return Partial(Stimulus._charged, self) if type(self) is Stimulus else None

    def _charged(self, v: Array, begin: Scalar, end: Scalar) -> Array:
        return v + self._time_on(begin, end) * self.current

    def may_act(self, begin: Scalar, end: Scalar) -> Array:
        # A pulse that only touches the frame leaves it no charge, but half of its edge's slope.
        margin = jnp.subtract(end, begin) / 4
        return self._time_on(begin - margin, end + margin) > 0

    def _time_on(self, begin: Scalar, end: Scalar) -> Array:
        (pulses, part), (later_pulses, later_part) = self._so_far(begin), self._so_far(end)
        return (later_pulses - pulses) * self.duration + (later_part - part)

    def _so_far(self, time: Scalar) -> tuple[Array, Array]:
        """How many pulses came before the latest, and how long that has been on."""
        elapsed, pause = jnp.subtract(time, self.start), self.period - self.duration
        earlier = jnp.clip(jnp.floor((elapsed + pause / 2) / self.period), 0, self.count - 1)
        return earlier, jnp.clip(elapsed - earlier * self.period, 0, self.duration)
