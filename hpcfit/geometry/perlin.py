"""Perlin's gradient noise, at any points."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PERIOD = 16


def perlin(position: Array, key: Array) -> Array:
    """Within about -0.7 to 0.7. `position` is (axis, *space), in units of the noise's lattice."""
    count = len(position)
    slopes = jax.random.normal(key, (count, *[PERIOD] * count))
    slopes /= jnp.linalg.norm(slopes, axis=0)
    cell = jnp.floor(position)
    within = position - cell
    fade = within**3 * (10 + within * (6 * within - 15))
    noise = jnp.zeros(position.shape[1:])
    for corner in itertools.product((0, 1), repeat=count):
        offset = np.reshape(corner, (-1, *[1] * noise.ndim))
        slope = slopes[(slice(None), *((cell.astype(int) + offset) % PERIOD))]
        weight = jnp.prod(jnp.where(offset, fade, 1 - fade), 0)
        noise += weight * jnp.sum(slope * (within - offset), 0)
    return noise
