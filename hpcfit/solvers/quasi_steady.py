"""The quasi-steady-state step of a model's reaction.

With a field's rate written as P - L y, it becomes y exp(-L h) + P (1 - exp(-L h)) / L. Taking -L to
be the rate's derivative in y suits any model, and is second order where a frozen L is first.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.models.equations import Rates, is_linear, some_rates
from hpcfit.models.model import Model
from hpcfit.models.parameters import Params


def react(
    model: Model, fields: Sequence[Array], params: Params, time: Array | float, backwards: bool
) -> tuple[Array, ...]:
    """Each field in turn. Two calls in opposite orders make a symmetric step."""
    state = list(fields)
    for index in sorted(range(len(state)), reverse=backwards):
        value, slope = _with_slope(model, index, state, params)
        state[index] += time * value * _expm1_ratio(time * slope)
    return tuple(state)


def mean_rate(
    model: Model, index: int, state: Sequence[Array], params: Params, time: Array | float
) -> Array:
    """One field's change over this time, for each unit of it, with the others held."""
    if not (isinstance(model.rates, Rates) and is_linear(model.rates.terms[index], index)):
        value, slope = _with_slope(model, index, state, params)
        return value * _expm1_ratio(time * slope)
    # In this form a gate takes two columns of a kernel's voltage table, and not three.
    closed = (*state[:index], jnp.zeros_like(state[index]), *state[index + 1 :])
    value, slope = _with_slope(model, index, closed, params)
    ratio = _expm1_ratio(time * slope)
    return value * ratio + slope * ratio * state[index]


def _with_slope(
    model: Model, index: int, state: Sequence[Array], params: Params
) -> tuple[Array, Array]:
    def rate(y: Array) -> Array:
        return some_rates(model.rates, [index], (*state[:index], y, *state[index + 1 :]), params)[0]

    return jax.jvp(rate, (state[index],), (jnp.ones_like(state[index]),))


def _expm1_ratio(z: Array) -> Array:
    """(exp(z) - 1) / z, by its series where float32 would lose it."""
    small = jnp.abs(z) < 0.2
    safe = jnp.where(small, 1, z)
    series = 1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z * (1 / 120))))
    return jnp.where(small, series, (jnp.exp(safe) - 1) / safe)
