"""Nudging: at each frame, the simulation is drawn towards the data.

The hidden fields then forget their unknown start, and the errors of each one-frame prediction
depend on the parameters alone.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.geometry.geometry import Geometry
from hpcfit.models.model import Model
from hpcfit.models.parameters import Params
from hpcfit.numerics.materialise import materialise
from hpcfit.numerics.shapes import Cells, State
from hpcfit.solvers.simulation import Simulation, tendencies

VOLTAGE_LIMITS = (-0.01, 1.2)  # noise below zero would meet the pole that some models have there
MAX_REFRACTORINESS = 4.0  # fully refractory, on a scale that is finest near rest


class Innovation(NamedTuple):
    """A frame's data as a voltage, and its excess over the model's: NaN and 0 where unobserved."""

    voltage: Array
    error: Array


def within_limits(model: Model, state: State) -> State:
    limits = [VOLTAGE_LIMITS, *(field.limits for field in model.fields[1:])]
    # Broadcasting vectorises on CPUs; stacking does not.
    low, high = np.array(limits, state.dtype).T.reshape(2, -1, *[1] * (state.ndim - 1))
    return jnp.clip(state, low, high)


class Nudging(eqx.Module):
    """v <- v + gain x S e, and each hidden field w <- w - gain x hidden_gain x v (w1 - w0) S e.

    e is the error in v, S spreads it, and w0 and w1 are the resting and refractory values: tissue
    that was predicted too low is less refractory than the model had it.

    Args:
        interval: Frames from one correction to the next. With 0, only the rim is corrected.
        spread: The width of S, in cells.
        quiet: Lower voltages are taken for noise, and left out.
        margins: For cells beyond the view: the weight of each, and the number of the cell whose
            first voltage it copies.
    """

    interval: Any  # traced, so that a run shares its compilation with the one that is free inside
    spread: float = eqx.field(static=True, default=0.0)
    gain: float = eqx.field(static=True, default=1.0)
    hidden_gain: float = eqx.field(static=True, default=0.0)
    quiet: float = eqx.field(static=True, default=0.0)
    margins: tuple[Array, Array] | None = None

    def at_the_rim_only(self) -> "Nudging":
        return dataclasses.replace(self, interval=np.int32(0))

    def first_state(
        self, simulation: Simulation, params: Params, voltage: Cells, refractoriness: Any
    ) -> State:
        """The initial `refractoriness` grows with the logarithm of the refractory fraction."""
        v = self._spread(simulation.geometry, jnp.nan_to_num(voltage), voltage)
        fraction = jnp.expm1(refractoriness) / math.expm1(MAX_REFRACTORINESS)
        return simulation.model.state(
            self.into_margins(jnp.clip(v, *VOLTAGE_LIMITS)), fraction, params
        )

    def into_margins(self, v: Cells) -> Cells:
        return self.margins[0] * v.ravel()[self.margins[1]] if self.margins else v

    def correct(
        self,
        simulation: Simulation,
        params: Params,
        state: State,
        innovation: Innovation,
        in_rim: Array,
        frame: Any,
    ) -> State:
        is_due = (self.interval > 0) & (frame % jnp.maximum(self.interval, 1) == 0)
        change = self._change(simulation.geometry, state, innovation)
        return jnp.where(
            in_rim | is_due, self._moved(simulation.model, params, state, change), state
        )

    def _change(self, geometry: Geometry, state: State, innovation: Innovation) -> Cells:
        return self._spread(geometry, innovation.error, innovation.voltage)

    def _moved(self, model: Model, params: Params, state: State, change: Cells) -> State:
        def by_field(values: Any) -> Array:  # broadcasting vectorises on CPUs; stacking does not
            return jnp.asarray(values, state.dtype).reshape(-1, *[1] * change.ndim)

        hidden = model.fields[1:]
        direction = by_field([1, *[0] * len(hidden)])
        if self.hidden_gain:
            excursions = by_field([0, *(jnp.mean(f.excursion(params)) for f in hidden)])
            direction -= self.hidden_gain * excursions * state[:1]
        moved = within_limits(model, state + self.gain * direction * change[None])
        if not self.quiet:
            return moved
        # Noise at rest, cut off below, would keep the hidden fields stirred up.
        v, rest = moved[0], jnp.minimum(state[0], self.quiet / 2)
        heard = jnp.clip(v / self.quiet - 0.5, 0, 1)  # a sharp cut would roughen the loss
        return moved.at[0].set(rest + heard * (v - rest))

    def _spread(self, geometry: Geometry, values: Cells, voltage: Cells) -> Cells:
        """A weighted mean of the nearby observed values, fading out far from any."""
        if not self.spread:
            return values
        nearby = geometry.smooth(jnp.isfinite(voltage).astype(values.dtype), self.spread)
        return geometry.smooth(values, self.spread) / jnp.maximum(nearby, 1e-2)


class PhaseNudging(Nudging):
    """y <- y + t dy/dt, with the local time shift t = shift_gain x G(e dv/dt) / G((dv/dt)^2).

    That averages the noise along a whole front, and leaves a state that the model could have.

    Args:
        width: Of the Gaussian G, in cells.
        floor: Added to the denominator, relative to its mean.
        longest: The limit on t, relative to the time of an upstroke.
        direct_gain: The share of a small error that goes straight into v.
        gross: The error beyond which all the rest does, so that a lost wave comes back.
        warm_up: Frames of plain nudging that come first.
    """

    width: float = eqx.field(static=True, kw_only=True)
    shift_gain: float = eqx.field(static=True, kw_only=True)
    floor: float = eqx.field(static=True, kw_only=True)
    longest: float = eqx.field(static=True, kw_only=True)
    gross: float = eqx.field(static=True, kw_only=True)
    direct_gain: Any = eqx.field(kw_only=True)  # traced, so that a change compiles nothing
    warm_up: Any = eqx.field(kw_only=True)

    def at_the_rim_only(self) -> Nudging:
        plain = {field.name: getattr(self, field.name) for field in dataclasses.fields(Nudging)}
        return Nudging(**plain).at_the_rim_only()

    def correct(
        self,
        simulation: Simulation,
        params: Params,
        state: State,
        innovation: Innovation,
        in_rim: Array,
        frame: Any,
    ) -> State:
        model, geometry = simulation.model, simulation.geometry
        change = self._change(geometry, state, innovation)
        rates = tendencies(simulation, params, state)
        dv = materialise(lambda: rates[0])
        squares = jnp.where(jnp.isnan(innovation.voltage), 0, dv**2)
        typical = geometry.total(squares) / math.prod(geometry.shape)
        evidence, weight = (
            geometry.smooth(x, self.width) for x in (innovation.error * dv, squares)
        )
        time = self.shift_gain * evidence / (weight + self.floor * typical + 1e-30)
        longest = self.longest * jnp.sqrt(geometry.total(dv**2) / (geometry.total(dv**4) + 1e-30))
        shifted = state + jnp.clip(time, -longest, longest)[None] * jnp.stack([dv, *rates[1:]])
        direct = change - (1 - self.direct_gain) * jnp.clip(change, -self.gross, self.gross)
        return jnp.where(
            in_rim | (frame < self.warm_up),
            self._moved(model, params, state, change),
            within_limits(model, shifted.at[0].add(direct)),
        )


class WallNudging(Nudging):
    """Draws the unobserved inside of a wall towards a mean of the surfaces nearest to it.

    Args:
        widths: Of a near and a far Gaussian mean, in cells.
        far_weight: Of the far mean, relative to the near one.
        gains: Next to a surface, for each unit of the near mean's weight; and at depth.
        refractory: The first state's refractory fraction, for each unit of its voltage.
    """

    widths: tuple[float, float] = eqx.field(static=True, kw_only=True)
    far_weight: float = eqx.field(static=True, kw_only=True)
    gains: tuple[float, float] = eqx.field(static=True, kw_only=True)
    refractory: float = eqx.field(static=True, kw_only=True)

    def first_state(
        self, simulation: Simulation, params: Params, voltage: Cells, refractoriness: Any
    ) -> State:
        v = jnp.clip(self._inside(simulation.geometry, voltage)[0], 0, 1)
        return simulation.model.state(v, self.refractory * v, params)

    def _change(self, geometry: Geometry, state: State, innovation: Innovation) -> Cells:
        target, gain = self._inside(geometry, innovation.voltage)
        return gain * (target - state[0])

    def _inside(self, geometry: Geometry, voltage: Cells) -> tuple[Cells, Cells]:
        """A rough voltage for every cell, and how far to trust it."""
        seen = jnp.isfinite(voltage)
        near, far = (
            [
                geometry.smooth(x, width)
                for x in (jnp.nan_to_num(voltage), seen.astype(voltage.dtype))
            ]
            for width in self.widths
        )
        total, weight = (x + self.far_weight * y for x, y in zip(near, far, strict=True))
        gain = jnp.minimum(1, self.gains[0] * near[1] + self.gains[1] * (far[1] > 1e-4))
        return jnp.where(seen, voltage, total / jnp.maximum(weight, 1e-6)), jnp.where(seen, 1, gain)
