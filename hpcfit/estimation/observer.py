"""Synchronisation: a simulation that is corrected by the recording at every frame.

The hidden fields then forget their unknown start, and the errors of each one-frame prediction
depend on the parameters alone.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.estimation.scene import Scene
from hpcfit.models.model import Model, Params
from hpcfit.recordings.survey import Scales
from hpcfit.solvers.simulation import Simulation

# Noise below zero would meet the pole that some models have there.
VOLTAGE_LIMITS = (-0.01, 1.2)
NOISY = 0.02
SPARSE_GAP = 1.2
MAX_UNREST = 4.0


class Observer(eqx.Module):
    """Corrects every `interval` frames, by errors that are blurred over `spread` cells.

    The rim always follows the recording; the rest does so unless the run is `free`.
    """

    simulation: Simulation
    edge_distance: Array
    rim: Array
    interval: Array
    free: Array
    spread: float = eqx.field(static=True)

    @classmethod
    def create(
        cls, scene: Scene, scales: Scales, model: Model, stencil: int, rim: int, free: bool = False
    ) -> "Observer":
        spread = 0.5 * scales.gap if scales.gap > SPARSE_GAP else 0.0
        interval = 1
        if scales.noise > NOISY:
            # Over short spans the noise put in would outweigh what the parameters do.
            spread = max(spread, 1.0)
            interval = max(1, round(0.3 * scales.duration / scene.recording.dt))
        if free and not rim:
            spread = 0.0
        settings: Any = np.int32(rim), np.int32(interval), np.bool_(free), spread
        return cls(scene.simulate(model, stencil), scene.edge_distance, *settings)

    @property
    def scored(self) -> Array:
        return self.edge_distance >= self.rim

    def first_state(self, observed: Array, params: Params, unrest: Array) -> Array:
        """`unrest` grows with the logarithm of the refractory fraction, and is 0 at rest."""
        v = jnp.clip(self._spread(jnp.nan_to_num(observed), observed), *VOLTAGE_LIMITS)
        return self.simulation.state_from(v, jnp.expm1(unrest) / np.expm1(MAX_UNREST), params)

    def correct(self, state: Array, observed: Array, frame: Array) -> tuple[Array, Array]:
        """The corrected state, and the prediction's scored errors."""
        error = jnp.where(jnp.isnan(observed), 0, jnp.nan_to_num(observed) - state[0])
        follows = ~self.scored | (~self.free & (frame % self.interval == 0))
        corrected = jnp.clip(state[0] + self._spread(error, observed), *VOLTAGE_LIMITS)
        v = jnp.where(follows, corrected, state[0])
        return jnp.concatenate([v[None], state[1:]]), jnp.where(self.scored, error, 0)

    def _spread(self, values: Array, observed: Array) -> Array:
        """A weighted mean of the nearby observed values, fading out far from any."""
        if not self.spread:
            return values
        smooth = self.simulation.tissue.smooth
        nearby = smooth(jnp.isfinite(observed).astype(values.dtype), self.spread)
        return smooth(values, self.spread) / jnp.maximum(nearby, 1e-2)
