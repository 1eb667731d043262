"""Losses over a horizon. Each gives this device's share, which `across_parts` adds up."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hpcfit.estimation.observer import Observer
from hpcfit.models.model import Params
from hpcfit.priors.scaling import resampled
from hpcfit.solvers.checkpointed import checkpointed_loop
from hpcfit.solvers.simulation import Simulation

if TYPE_CHECKING:
    from hpcfit.priors.encoder import Encoder

UNSETTLED = 0.005  # the weight of a squared error while a run settles


@dataclass(frozen=True, eq=False)
class Perception:
    """A frozen encoder, and the shape at which it is shown a sheet."""

    encoder: "Encoder"
    shape: tuple[int, ...]


class Errors(NamedTuple):
    squares: Array
    phase: Array
    perceptual: Array


def settled_weight(index: Array | int, settling: Array | int) -> Array:
    return jnp.where(index < settling, UNSETTLED, 1.0)


def horizon_errors(
    observer: Observer,
    window: Array,
    first: Array,
    state: Array,
    params: Params,
    steps: int,
    phase_stretch: float = 0.0,
    settling: Array | int = 0,
    perception: Perception | None = None,
) -> Errors:
    """Of a run from `state` over `window`: summed squared and phase errors, and perceptual loss.

    The last two are left at zero without a `phase_stretch` and a `perception`.
    """
    local = observer.simulation.resolved(params)

    def scored(state: Array, index: Any, sums: Any) -> tuple[Array, Any]:
        squares, phase, frames = sums
        corrected, error = observer.correct(state, params, window[index], first + index)
        squares += settled_weight(index, settling) * jnp.sum(observer.robust(error) ** 2)
        if perception:
            # Where nothing is scored, the model is shown the same as the recording.
            shown = jnp.nan_to_num(window[index]) - error
            frames = frames.at[index].set(resampled(shown, perception.shape))
        return corrected, (squares, phase, frames)

    def next_frame(carry: tuple[Array, Any], index: Array) -> tuple[Array, Any]:
        before, (squares, phase, frames) = carry
        predicted = observer.simulation.advance(before, local, first + index, steps)
        if phase_stretch:
            model, data = (before[0], predicted[0]), (window[index], window[index + 1])
            phase += jnp.sum(observer.scored * _phase_error(model, data, phase_stretch))
        return scored(predicted, index + 1, (squares, phase, frames))

    zero = jnp.zeros((), state.dtype)
    frames = jnp.zeros((len(window), *perception.shape)) if perception else None
    start = state, scored(state, 0, (zero, zero, frames))[1]
    squares, phase, frames = checkpointed_loop(next_frame, start, len(window) - 1)[1]
    if not perception:
        return Errors(squares, phase, zero)
    recorded = resampled(jnp.nan_to_num(window), perception.shape)
    return Errors(squares, phase, perception.encoder.distance(frames, recorded))


def _phase_error(model: tuple[Array, Array], data: tuple[Array, Array], stretch: float) -> Array:
    """1 - cos of the phase difference, where the phase is the angle of (v - 1/2, stretch x dv)."""

    def direction(before: Array, after: Array) -> Array:
        vector = jnp.nan_to_num(jnp.stack([(before + after - 1) / 2, stretch * (after - before)]))
        return vector / jnp.sqrt(jnp.sum(vector**2, 0) + 1e-4)

    squares = jnp.sum((direction(*model) - direction(*data)) ** 2, 0)
    return jnp.where(jnp.isfinite(data[0] + data[1]), squares / 2, 0)


def range_excess(simulation: Simulation, state: Array, units: Array) -> Array:
    """How far the fields lie outside their limits, summed over the tissue."""
    excess = sum(
        jnp.abs(values - jnp.clip(values, *field.limits)) / unit
        for values, field, unit in zip(state, simulation.model.fields, units, strict=True)
    )
    mask = simulation.tissue.mask
    return jnp.sum(excess if mask is None else excess * mask)


def roughness(simulation: Simulation, state: Array, units: Array) -> Array:
    """The hidden fields' summed squared gradient, which by parts is -x . Laplacian(x)."""
    hidden = (values / unit for values, unit in zip(state[1:], units[1:], strict=True))
    return -jnp.sum(sum(x * simulation.tissue.laplacian(x) for x in hidden))
