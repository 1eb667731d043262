"""A wall against XLA's loop fusion on CPUs."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

Result = TypeVar("Result")


def materialise(compute: Callable[[], Result]) -> Result:
    """`compute()`, written to memory before anything reads it.

    XLA's CPU compiler would inline it into a stencil and repeat it once a neighbour. It ignores
    optimisation barriers when fusing but cannot look through a conditional. Elsewhere the
    condition is a plain constant, and the conditional disappears.
    """
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    always = jax.lax.platform_dependent(
        cpu=lambda: jax.lax.optimization_barrier(jnp.array(True)), default=lambda: jnp.array(True)
    )
    leaves = jax.lax.cond(
        always,
        lambda: jax.core.eval_jaxpr(traced.jaxpr, traced.consts),
        lambda: [jnp.zeros(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shapes)],
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
