"""Currents injected into the voltage."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Stimulus(eqx.Module):
    """`count` rectangular pulses, `period` apart. `current` is added to dv/dt during each."""

    current: Array
    start: float = eqx.field(static=True)
    duration: float = eqx.field(static=True)
    period: float = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def time_on(self, begin: ArrayLike, end: ArrayLike) -> Array:
        """For how long the current flows between two times."""
        return self._time_on_until(end) - self._time_on_until(begin)

    def _time_on_until(self, time: ArrayLike) -> Array:
        elapsed = jnp.asarray(time) - self.start
        earlier_pulses = jnp.clip(jnp.floor(elapsed / self.period), 0, self.count - 1)
        latest = jnp.clip(elapsed - earlier_pulses * self.period, 0, self.duration)
        return earlier_pulses * self.duration + latest
