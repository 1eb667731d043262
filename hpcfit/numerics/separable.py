"""A filter of rows and columns, on a device."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array


def along_both(values: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """rows @ values @ columns^T, over the last two axes.

    The product by rows needs a transposition on a CPU, so it is taken of the smaller array.
    """
    left, right = (jnp.asarray(x, values.dtype) for x in (rows, columns))
    down = functools.partial(jnp.einsum, "ay,...yx->...ax", left, precision="highest")
    across = functools.partial(jnp.einsum, "...yx,bx->...yb", precision="highest")
    is_reduced = len(right) < values.shape[-1]
    return down(across(values, right)) if is_reduced else across(down(values), right)
