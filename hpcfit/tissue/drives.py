"""Wave sources that a fit finds for itself: hidden foci, and the pacing of a recording."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.models.model import Params

STRENGTH = 4.0  # a whole pulse leaves exp(-STRENGTH) of the way to 1 untravelled


class Drive(eqx.Module):
    """Draws the voltage towards 1. A run starts from rest, `lead_in` frames before the first."""

    lead_in: int = eqx.field(static=True, kw_only=True)
    duration: float = eqx.field(static=True, kw_only=True)  # of a pulse

    @abstractmethod
    def exposure(self, params: Params, begin: Array, end: Array) -> Array:
        """The share of a whole pulse that each cell gets between two times."""

    @abstractmethod
    def may_act(self, begin: Any, end: Any) -> Array:
        """Whatever the parameters are, so that all members skip the same frames."""

    def excite(self, v: Array, params: Params, begin: Any, end: Any) -> Array:
        return v - (1 - v) * jnp.expm1(-STRENGTH * self.exposure(params, begin, end))


def _pulse(elapsed: Array, duration: float) -> Array:
    """How much of a pulse is over. It is smooth, so that its timing has a gradient."""
    x = jnp.clip(elapsed / duration, 0, 1)
    return x * x * (3 - 2 * x)


def site_names(number: int) -> tuple[str, ...]:
    return tuple(f"site{number + 1}_{part}" for part in ("x", "y", "z", "onset"))


class Foci(Drive):
    """`count` balls that each fire once, before the time `latest`. `position` is (xyz, point)."""

    position: Array
    count: int = eqx.field(static=True)
    edge: float = eqx.field(static=True)
    latest: float = eqx.field(static=True)

    def exposure(self, params: Params, begin: Array, end: Array) -> Array:
        def of_site(number: int) -> Array:
            *centre, onset = (params[name] for name in site_names(number))
            squares = sum((x - c) ** 2 for x, c in zip(self.position, centre, strict=True))
            depth = params["site_radius"] - jnp.sqrt(squares + 0.01 * self.edge**2)
            share = _pulse(end - onset, self.duration) - _pulse(begin - onset, self.duration)
            return share * jax.nn.sigmoid(depth / self.edge - 1.5)

        return jnp.asarray(sum(map(of_site, range(self.count))))

    def may_act(self, begin: Any, end: Any) -> Array:
        return jnp.asarray(begin < self.latest + self.duration)


class Pacemaker(Drive):
    """Fires each cell of `weight` once a `period`, at its `delay` less the parameter `latency`.

    With any latency, every pulse lies within the `span`, modulo the period. The delays are those
    of beat 0, and no beat comes before `first_beat`.
    """

    weight: Array
    delay: Array
    period: float = eqx.field(static=True)
    span: tuple[float, float] = eqx.field(static=True)
    first_beat: int = eqx.field(static=True)

    def exposure(self, params: Params, begin: Array, end: Array) -> Array:
        beat, since = jnp.divmod(end - self.delay + params["latency"], self.period)
        share = _pulse(since, self.duration) - _pulse(since - (end - begin), self.duration)
        return self.weight * share * (beat >= self.first_beat)

    def may_act(self, begin: Any, end: Any) -> Array:
        since = (end - self.span[0]) % self.period
        return jnp.asarray(since - (end - begin) < self.span[1] - self.span[0])
