"""Adam's epochs on one horizon, on the devices."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.inference.losses import (
    Perception,
    cell_count,
    horizon_errors,
    range_excess,
    roughness,
    scored_count,
)
from hpcfit.inference.space import ParameterSpace
from hpcfit.inference.stages.adam_schedule import AdamSettings

_product = functools.partial(jnp.matmul, precision="highest")


@jax.tree_util.register_dataclass
@dataclass
class Moments:
    """What Adam moves, with the running mean and mean square of its gradient."""

    value: Any
    mean: Any
    square: Any

    @classmethod
    def of(cls, value: Any) -> "Moments":
        if isinstance(value, np.ndarray):
            return cls(value, np.zeros_like(value), np.zeros_like(value))
        zeros = jnp.zeros_like(value)
        return cls(value, zeros, zeros)


@dataclass(frozen=True, kw_only=True)
class AdamLoss:
    """The weighted sum in `settings.loss`, plus `perceptual` times the `perception`'s distance."""

    settings: AdamSettings
    cell: float  # the length over which smoothness is measured
    stretch: float  # of the change in v over a frame, in the phase
    leeway: float  # how far a field may leave its limits
    perception: Perception | None = None
    perceptual: float = 0.0


class Trained(NamedTuple):
    unbounded: Moments
    epoch: Array
    loss: Array
    logs: Array
    least_loss: Array


def learning_rate(settings: AdamSettings, fraction: Array, least_loss: Any = math.inf) -> Any:
    """After this fraction of a horizon, or of the schedule.

    Each step shakes every cell by about the rate, so no error falls far below it.
    """
    rate = _decayed(settings, fraction)
    if settings.relative_rate is None:
        return rate
    return rate * jnp.minimum(1, settings.relative_rate * jnp.sqrt(least_loss) / settings.rate)


def _decayed(settings: AdamSettings, fraction: Array) -> Any:
    if settings.decay == "linear":
        return settings.rate + (settings.final_rate - settings.rate) * fraction
    if settings.decay == "exponential":
        return settings.rate * jnp.exp(math.log(settings.final_rate / settings.rate) * fraction)
    return settings.rate


def train(
    shared: Any, states: Moments, values: Any, space: ParameterSpace, loss: AdamLoss, steps: int
) -> tuple[Moments, Trained]:
    import optax  # which would slow the start of every other fit

    observer, window, first, epochs, decay_start, decay_length = shared
    unbounded, done, least_loss, units, axes = values
    simulation, weights = observer.simulation, loss.settings.loss
    adam = optax.scale_by_adam(*loss.settings.betas, loss.settings.epsilon)
    geometry = simulation.geometry
    scale = units.reshape(-1, *[1] * len(geometry.shape))
    # Whatever the range loss weighs, a stray cell must not reach a model's finite-time blow-up.
    limits = np.array([f.limits for f in simulation.model.fields], np.float32).T.reshape(
        2, *scale.shape
    )
    low, high = limits[0] - loss.leeway * scale, limits[1] + loss.leeway * scale
    observations, stretch = scored_count(observer, window), loss.stretch * bool(weights.phase)
    cells = cell_count(geometry)

    def loss_share(y: Array, u: Array) -> Array:
        params = space.params(space.bounded(u))
        errors = horizon_errors(observer, params, y, window, first, steps, stretch, loss.perception)
        share = (
            weights.observation * errors.squares.sum() + weights.phase * errors.phase
        ) / observations
        share += loss.perceptual * errors.perceptual + weights.range * range_excess(
            simulation, y, units
        )
        if weights.smoothness:
            share += weights.smoothness * loss.cell**2 * roughness(simulation, y, units) / cells
        return share

    def epoch(_: Array, carry: Any) -> Any:
        (y, u), moments, _, least = carry
        share, (dy, du) = jax.value_and_grad(loss_share, (0, 1))(y, u)
        total, du = geometry.across_parts((share, du))
        least = jnp.minimum(least, total)
        rate = learning_rate(loss.settings, (decay_start + moments.count) / decay_length, least)
        (dy, along), moments = adam.update((dy * scale, _product(du, axes)), moments)
        moved = jnp.clip(y - rate * dy * scale, low, high), u - rate * _product(axes, along)
        return moved, moments, total, least

    moments = optax.ScaleByAdamState(
        done, (states.mean, unbounded.mean), (states.square, unbounded.square)
    )
    start = (states.value, unbounded.value), moments, jnp.float32(0), least_loss
    (y, u), (done, mean, square), total, least = jax.lax.fori_loop(0, epochs, epoch, start)
    return Moments(y, mean[0], square[0]), Trained(
        Moments(u, mean[1], square[1]), done, total, space.bounded(u), least
    )
