"""Synchronisation: a simulation that is corrected by the recording at every frame.

The hidden fields then forget their unknown start, and the errors of each one-frame prediction
depend on the parameters alone.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.estimation.scene import Instrument, Scene
from hpcfit.models.model import Model, Params
from hpcfit.recordings.survey import Scales
from hpcfit.solvers.simulation import Simulation
from hpcfit.tissue.materialise import materialise

# Noise below zero would meet the pole that some models have there.
VOLTAGE_LIMITS = (-0.01, 1.2)
# Between electrodes a full correction overshoots, and steep fronts then never synchronise.
SPARSE_GAIN = 0.6
HIDDEN_GAIN = 1.3
SLIDING_GAIN = 0.5
DIRECT_GAIN = 0.12
GROSS = 0.3
MAX_UNREST = 4.0


def within_limits(model: Model, state: Array) -> Array:
    limits = [VOLTAGE_LIMITS, *(field.limits for field in model.fields[1:])]
    return jnp.stack([jnp.clip(y, *span) for y, span in zip(state, limits, strict=True)])


class Observer(eqx.Module):
    """Corrects every `interval` frames, by errors that are blurred over `spread` cells.

    The rim always follows the recording; the rest does so unless the run is `free`. A `driven` run
    is free from the start, which its drive brings about. `blend` fills the first frame's margins:
    it holds each cell's weight, and the number of the pixel that it copies. With a `depth`, the
    inside of a wall is drawn towards its surfaces. With `sliding`, a width in cells, the voltage is
    only replaced at first; after that, waves are moved forwards or backwards in time.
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
    inert: bool = eqx.field(static=True, default=False)  # free, and with no rim
    warm_up: Array | int = 0
    direct_gain: Any = np.float32(DIRECT_GAIN)  # traced, so that a change compiles nothing
    quiet: float = eqx.field(static=True, default=0.0)  # lower voltages are lost in the noise
    sliding: float = eqx.field(static=True, default=0.0)
    blend: tuple[Array, Array] | None = None
    depth: float = eqx.field(static=True, default=0.0)

    @classmethod
    def create(
        cls, scene: Scene, scales: Scales, model: Model, stencil: int, rim: int, free: bool = False
    ) -> "Observer":
        simulation, free = scene.simulate(model, stencil), free or scene.driven
        sparse = scales.sparse and not scene.depth
        spread, interval = 0.45 * scales.gap if sparse else 0.0, 1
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
        settings |= {"depth": scene.depth * (not free), "inert": free and not rim}
        settings["sliding"] = max(2.5, 0.7 * scales.gap) if scene.settling and not free else 0.0
        settings["quiet"] = round(min(scales.noise, 0.12), 3) * bool(scene.settling)
        settings["warm_up"] = np.int32(
            min(1.25 * scales.cycle / scene.recording.dt, scene.settling)
        )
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
        if self.depth:
            v = jnp.clip(self._through_the_wall(v)[0], 0, 1)
            return self.simulation.state_from(v, 0.6 * v, params)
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
        if self.inert:
            return state, error
        follows = ~self.scored | (~self.free & (frame % self.interval == 0))
        change = self._spread(error, observed) / params.get("camera_gain", 1)
        if self.sliding:
            # Until the hidden fields have seen a whole cycle, waves would also run backwards.
            follows = ~self.scored | (frame < self.warm_up)
            direct = change - (1 - self.direct_gain) * jnp.clip(change, -GROSS, GROSS)
            slid = self._slid(state, params, observed, error, direct)
            state = jnp.where(follows, state, slid)
        if self.depth:
            target, gain = self._through_the_wall(observed)
            change, follows = gain * (target - state[0]), jnp.array(True)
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
        if self.quiet:  # or noise at rest, cut off below, would keep the hidden fields stirred up
            v, rest = corrected[0], jnp.minimum(state[0], self.quiet / 2)
            heard = jnp.clip(v / self.quiet - 0.5, 0, 1)  # a sharp cut would roughen the loss
            corrected = corrected.at[0].set(rest + heard * (v - rest))
        return jnp.where(follows, corrected, state), jnp.where(self.scored, error, 0)

    def robust(self, error: Array) -> Array:
        """The error whose square is the pseudo-Huber loss, if the instrument has outliers."""
        if not self.instrument.outliers:
            return error
        return error * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (error / self.instrument.outliers) ** 2)))

    def _slid(
        self, state: Array, params: Params, observed: Array, error: Array, direct: Array
    ) -> Array:
        """Moves each place along its own path, by the time that best explains the errors near it.

        That averages the noise along a whole front, and leaves a state that the model could have.
        Only the `direct` correction, which is small unless a wave is lost, goes into the voltage.
        """
        simulation = self.simulation
        tissue, local = simulation.tissue, simulation.resolved(params)
        dv, *hidden = simulation.model.rates(tuple(state), local)
        dv = materialise(lambda: dv + tissue.diffusion(state[0], local))
        squares = jnp.where(jnp.isnan(observed), 0, dv**2)
        typical = tissue.total(squares) / math.prod(tissue.shape)
        evidence, weight = (tissue.smooth(x, self.sliding) for x in (error * dv, squares))
        time = SLIDING_GAIN * evidence / (weight + 0.1 * typical + 1e-30)
        # Beyond this, the path is no longer straight.
        longest = 0.3 * jnp.sqrt(tissue.total(dv**2) / (tissue.total(dv**4) + 1e-30))
        moved = state + jnp.clip(time, -longest, longest) * jnp.stack([dv, *hidden])
        return within_limits(simulation.model, moved.at[0].add(direct))

    def _through_the_wall(self, observed: Array) -> tuple[Array, Array]:
        """A rough voltage for the unobserved inside, and how far to trust it: a tenth, at depth."""
        smooth, seen = self.simulation.tissue.smooth, jnp.isfinite(observed)
        near, far = (
            [smooth(x, width) for x in (jnp.nan_to_num(observed), seen.astype(observed.dtype))]
            for width in (1.0, self.depth / 2)
        )
        inside = (near[0] + 0.05 * far[0]) / jnp.maximum(near[1] + 0.05 * far[1], 1e-6)
        trust = jnp.minimum(1, 0.1 * (far[1] > 1e-4) + 2.5 * near[1])
        return jnp.where(seen, observed, inside), jnp.where(seen, 1, trust)

    def _spread(self, values: Array, observed: Array) -> Array:
        """A weighted mean of the nearby observed values, fading out far from any."""
        if not self.spread:
            return values
        smooth = self.simulation.tissue.smooth
        nearby = smooth(jnp.isfinite(observed).astype(values.dtype), self.spread)
        return smooth(values, self.spread) / jnp.maximum(nearby, 1e-2)
