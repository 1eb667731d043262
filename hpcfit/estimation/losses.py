"""Losses over a horizon. Each gives this device's share, which `across_parts` adds up."""

import jax.numpy as jnp
from jax import Array

from hpcfit.estimation.observer import Observer
from hpcfit.models.model import Params
from hpcfit.solvers.checkpointed import checkpointed_loop
from hpcfit.solvers.simulation import Simulation


def horizon_errors(
    observer: Observer,
    window: Array,
    first: Array,
    state: Array,
    params: Params,
    steps: int,
    phase_stretch: float = 0.0,
) -> tuple[Array, Array]:
    """The summed squared error of a run from `state` over `window`, and its summed phase error.

    The phase error is left at zero without a `phase_stretch`.
    """

    def next_frame(carry: tuple[Array, Array, Array], index: Array) -> tuple[Array, Array, Array]:
        before, squares, phase = carry
        predicted = observer.simulation.advance(before, params, first + index, steps)
        state, error = observer.correct(predicted, params, window[index + 1], first + index + 1)
        if phase_stretch:
            model, data = (before[0], predicted[0]), (window[index], window[index + 1])
            phase += jnp.sum(observer.scored * _phase_error(model, data, phase_stretch))
        return state, squares + jnp.sum(error**2), phase

    squares = jnp.sum(observer.correct(state, params, window[0], first)[1] ** 2)
    start = state, squares, jnp.zeros_like(squares)
    return checkpointed_loop(next_frame, start, len(window) - 1)[1:]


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
