"""Losses over a horizon. Each gives this device's share, which `across_parts` adds up."""

import math
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.forcing.beat_train import BeatTrain
from hpcfit.forcing.pacemaker import Pacemaker
from hpcfit.geometry.geometry import Geometry
from hpcfit.inference.beat_errors import beat_errors
from hpcfit.inference.observer import Observer
from hpcfit.inference.train_errors import duration_errors
from hpcfit.models.parameters import Params
from hpcfit.numerics.shapes import Movie, State
from hpcfit.solvers.simulation import Frame, Simulation


@runtime_checkable
class Perception(Protocol):
    """A learned distance between two movies."""

    def shrunk(self, frames: Array) -> Array:
        """At the size at which they are compared."""

    def distance(self, first: Array, second: Array) -> Array: ...


class Errors(NamedTuple):
    squares: Array  # one sum a frame
    phase: Array
    perceptual: Array
    timing: Array


def horizon_errors(
    observer: Observer,
    params: Params,
    state: State,
    window: Movie,
    first: Any,
    steps: int,
    phase_stretch: float = 0.0,
    perception: Perception | None = None,
    pacemaker: Pacemaker | BeatTrain | None = None,
) -> Errors:
    """Of a run from `state` over the frames of `window`, the first included.

    The last three errors are left at zero without a `phase_stretch`, a `perception` and the
    `pacemaker` whose beats are timed.
    """

    def scores(error: Array, observed: Array) -> tuple[Array, Array | None, Array | None]:
        # Where nothing is scored, the encoder is shown the same as the recording.
        picture = jnp.nan_to_num(observed) - error
        shown = perception.shrunk(picture) if perception else None
        return jnp.sum(observer.robust(error) ** 2), shown, picture if pacemaker else None

    def keep(frame: Frame) -> Any:
        data, phase = (window[frame.number - 1], window[frame.number]), jnp.zeros((), state.dtype)
        if phase_stretch:
            errors = _phase_error((frame.before[0], frame.predicted[0]), data, phase_stretch)
            phase = jnp.sum(jnp.where(observer.scored, errors, 0))
        return scores(frame.innovation, data[1]), phase

    opening = scores(observer.correct(params, state, window[0], first)[1], window[0])
    later, phases = observer.run(params, state, window, first, steps, keep, for_gradient=True)[1]
    squares, shown, pictures = jax.tree.map(
        lambda x, xs: jnp.concatenate([x[None], xs]), opening, later
    )
    perceptual = timing = jnp.zeros((), state.dtype)
    if perception:
        perceptual = perception.distance(shown, perception.shrunk(jnp.nan_to_num(window)))
    if isinstance(pacemaker, BeatTrain):
        timing = jnp.sum(duration_errors(pacemaker, observer.dt, first, window, pictures) ** 2)
    elif pacemaker:
        late, longer = beat_errors(pacemaker, observer.dt, first, window, pictures)
        timing = jnp.sum(observer.robust(late) ** 2 + longer**2)
    return Errors(squares, phases.sum(), perceptual, timing)


def scored_count(observer: Observer, window: Movie) -> Array:
    """How many observations a window's errors hold, on all devices; at least 1."""
    scored = jnp.isfinite(window) & observer.scored[None]
    return jnp.maximum(observer.simulation.geometry.total(jnp.sum(scored, 0, float)), 1)


def cell_count(geometry: Geometry) -> Any:
    """How many cells are tissue, on all devices."""
    mask = geometry.mask
    return math.prod(geometry.shape) if mask is None else geometry.total(mask * 1.0)


def _phase_error(model: tuple[Array, Array], data: tuple[Array, Array], stretch: float) -> Array:
    """1 - cos of the phase difference, where the phase is the angle of (v - 1/2, stretch x dv)."""

    def direction(before: Array, after: Array) -> Array:
        vector = jnp.nan_to_num(jnp.stack([(before + after - 1) / 2, stretch * (after - before)]))
        return vector / jnp.sqrt(jnp.sum(vector**2, 0, keepdims=True) + 1e-4)

    squares = jnp.sum((direction(*model) - direction(*data)) ** 2, 0)
    return jnp.where(jnp.isfinite(data[0] + data[1]), squares / 2, 0)


def range_excess(simulation: Simulation, state: State, units: Array) -> Array:
    """How far the fields lie outside their limits, summed over the tissue."""
    excess = sum(
        jnp.abs(values - jnp.clip(values, *field.limits)) / unit
        for values, field, unit in zip(state, simulation.model.fields, units, strict=True)
    )
    mask = simulation.geometry.mask
    return jnp.sum(excess if mask is None else jnp.where(mask, excess, 0))


def roughness(simulation: Simulation, state: State, units: Array) -> Array:
    """The hidden fields' summed squared gradient, which by parts is -x . Laplacian(x)."""
    hidden = (values / unit for values, unit in zip(state[1:], units[1:], strict=True))
    return -jnp.sum(sum(x * simulation.geometry.laplacian(x) for x in hidden))
