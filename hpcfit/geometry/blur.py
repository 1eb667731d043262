"""A separable Gaussian blur for grids, in passes short enough for any block's halo."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.numerics.materialise import materialise

RADIUS = 4


def blur(
    values: Array, width: float, mask: Array | None, widen: Callable[[Array, int], Array]
) -> Array:
    """`widen(values, axis)` adds RADIUS cells to both ends of an axis."""
    passes = math.ceil((2 * width / RADIUS) ** 2)
    if not passes or not values.ndim:
        return values
    taps = np.exp(-0.5 * passes * (np.arange(-RADIUS, RADIUS + 1) / width) ** 2)

    def inside(values: Array) -> Array:
        return values if mask is None else values * mask

    def one_pass(_: Array, values: Array) -> Array:
        for axis, size in enumerate(values.shape):
            wide = materialise(functools.partial(widen, values, axis))
            shifts = (jax.lax.slice_in_dim(wide, i, i + size, axis=axis) for i in range(len(taps)))
            terms = (float(w) * x for w, x in zip(taps / taps.sum(), shifts, strict=True))
            values = functools.reduce(jnp.add, terms)
        return inside(values)

    return jax.lax.fori_loop(0, passes, one_pass, inside(values))
