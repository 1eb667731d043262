"""Synchronisation: a simulation that is corrected by the recording at every frame.

The hidden fields then forget their unknown start, and the errors of each one-frame prediction
depend on the parameters alone.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.estimation.scene import Instrument, Scene
from hpcfit.models.model import Model, Params
from hpcfit.recordings.survey import Scales
from hpcfit.solvers.simulation import Simulation

# Noise below zero would meet the pole that some models have there.
VOLTAGE_LIMITS = (-0.01, 1.2)
# Between electrodes a full correction overshoots, and steep fronts then never synchronise.
SPARSE_GAIN = 0.6
HIDDEN_GAIN = 1.3
MAX_UNREST = 4.0


class Observer(eqx.Module):
    """Corrects every `interval` frames, by errors that are blurred over `spread` cells.

    The rim always follows the recording; the rest does so unless the run is `free`. A `driven` run
    is free from the start, which its drive brings about. `blend` fills the first frame's margins:
    it holds each cell's weight, and the number of the pixel that it copies.
    """

    simulation: Simulation
    edge_distance: Array
    rim: Array
    interval: Array
    free: Array
    spread: float = eqx.field(static=True)
    sparse: bool = eqx.field(static=True)
    instrument: Instrument = eqx.field(static=True, default=Instrument())
    driven: bool = eqx.field(static=True, default=False)
    blend: tuple[Array, Array] | None = None

    @classmethod
    def create(
        cls, scene: Scene, scales: Scales, model: Model, stencil: int, rim: int, free: bool = False
    ) -> "Observer":
        simulation, free = scene.simulate(model, stencil), free or scene.driven
        sparse = scales.sparse and not scene.depth
        spread, interval = 0.45 * scales.gap if sparse else scene.depth / 2, 1
        if scales.noisy:
            # Over short spans the noise put in would outweigh what the parameters do.
            spread = max(spread, 1.0)
            interval = max(1, round(0.5 * scales.cycle / scene.recording.dt))
        if free and not rim:
            spread, sparse = 0.0, False
        if not free:  # the recording itself then brings the waves in
            simulation = dataclasses.replace(simulation, drive=None)
        settings: Any = {
            "rim": np.int32(rim),
            "interval": np.int32(interval),
            "free": np.bool_(free),
        }
        settings |= {name: getattr(scene, name) for name in ("instrument", "driven", "blend")}
        return cls(simulation, scene.edge_distance, spread=spread, sparse=sparse, **settings)

    @property
    def scored(self) -> Array:
        return self.edge_distance >= self.rim

    def first_state(
        self, observed: Array, params: Params, unrest: Array, steps: Array | int
    ) -> Array:
        """`unrest` grows with the logarithm of the refractory fraction, and is 0 at rest."""
        if self.driven:
            rest = self.simulation.state_from(jnp.zeros_like(observed), 0.0, params)
            return self.simulation.led_in(rest, params, steps)
        v = (observed - params.get("camera_offset", 0)) / params.get("camera_gain", 1)
        v = jnp.clip(self._spread(jnp.nan_to_num(v), observed), *VOLTAGE_LIMITS)
        if self.blend:
            v = self.blend[0] * v.ravel()[self.blend[1]]
        return self.simulation.state_from(v, jnp.expm1(unrest) / np.expm1(MAX_UNREST), params)

    def seen(self, v: Array, params: Params) -> Array:
        """What the instrument would record."""
        tissue, blur = self.simulation.tissue, self.instrument.blur
        v = tissue.sample(v)
        if blur:
            v = tissue.smooth(v, blur) / jnp.maximum(tissue.smooth(jnp.ones_like(v), blur), 1e-3)
        return params["camera_gain"] * v + params["camera_offset"] if "camera_gain" in params else v

    def correct(
        self, state: Array, params: Params, observed: Array, frame: Array
    ) -> tuple[Array, Array]:
        """The corrected state, and the prediction's scored errors."""
        error = jnp.where(
            jnp.isnan(observed), 0, jnp.nan_to_num(observed) - self.seen(state[0], params)
        )
        if self.driven:
            return state, error
        follows = ~self.scored | (~self.free & (frame % self.interval == 0))
        change = self._spread(error, observed) / params.get("camera_gain", 1)
        hidden = self.simulation.model.fields[1:]

        def by_field(values: Any) -> Array:  # broadcasting vectorises on CPUs; stacking does not
            return jnp.asarray(values, state.dtype).reshape(-1, *[1] * observed.ndim)

        direction = by_field([1, *[0] * len(hidden)])
        if self.sparse:
            # Tissue that was predicted too low is less refractory than the model had it.
            towards_rest = by_field([0, *(f.rest - f.refractory(params) for f in hidden)])
            direction = SPARSE_GAIN * (direction + HIDDEN_GAIN * towards_rest * state[0])
        low, high = zip(VOLTAGE_LIMITS, *(f.limits for f in hidden), strict=True)
        corrected = jnp.clip(state + direction * change, by_field(low), by_field(high))
        return jnp.where(follows, corrected, state), jnp.where(self.scored, error, 0)

    def robust(self, error: Array) -> Array:
        """The error whose square is the pseudo-Huber loss, if the instrument has outliers."""
        if not self.instrument.outliers:
            return error
        return error * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (error / self.instrument.outliers) ** 2)))

    def _spread(self, values: Array, observed: Array) -> Array:
        """A weighted mean of the nearby observed values, fading out far from any."""
        if not self.spread:
            return values
        smooth = self.simulation.tissue.smooth
        nearby = smooth(jnp.isfinite(observed).astype(values.dtype), self.spread)
        return smooth(values, self.spread) / jnp.maximum(nearby, 1e-2)
