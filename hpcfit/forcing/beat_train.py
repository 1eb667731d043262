"""Pacing as a list of beats, each with its own time and site."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from hpcfit.forcing.forcing import Source
from hpcfit.models.parameters import Params
from hpcfit.numerics.shapes import Cells


class BeatTrain(Source):
    """Beat n fires each cell of `weight[n]` at `delay[n]` less the parameter "latency".

    With any latency, its pulses lie within `spans[n]`. The spans follow one another.
    """

    weight: Array
    delay: Array
    spans: tuple[tuple[float, float], ...] = eqx.field(static=True)

    def exposure(self, parameters: Params, begin: Any, end: Any) -> Cells:
        beat = jnp.maximum(jnp.sum(jnp.array(self.spans)[:, 0] < end) - 1, 0)
        onset = self.delay[beat] - parameters["latency"]
        return self.weight[beat] * (self.share(end - onset) - self.share(begin - onset))

    def may_act(self, begin: Any, end: Any) -> Array:
        first, last = jnp.array(self.spans).T
        return jnp.any((first < end) & (begin < last))
