"""A loop over frames whose gradient needs little memory however long it is."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Carry = TypeVar("Carry")

KEPT = 40
AFFORDABLE = 2**24  # values


def checkpointed_loop(body: Callable[[Carry, Array], Carry], carry: Carry, count: int) -> Carry:
    """Apply `body(carry, index)` for each index below `count`.

    A gradient keeps what KEPT iterations need. Longer loops are nested, KEPT / 2 to a level:
    a second forward pass then covers 400 iterations, and a third 8,000, in half as much again.
    A small tissue keeps more, while that is AFFORDABLE.
    """
    size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(carry))
    return _loop(body, carry, jnp.array(0), count, max(KEPT, min(AFFORDABLE // size, 1000)))


def _loop(
    body: Callable[[Carry, Array], Carry], carry: Carry, first: Array, count: int, kept: int
) -> Carry:
    if count <= kept:
        indices = first + jnp.arange(count)
        return jax.lax.scan(lambda c, index: (body(c, index), None), carry, indices)[0]
    branches = block = KEPT // 2
    while block * branches < count:
        block *= branches

    def run_block(carry: Carry, start: Array, length: int) -> Carry:
        return jax.checkpoint(lambda c: _loop(body, c, start, length, branches))(carry)

    whole, rest = divmod(count, block)
    starts = first + block * jnp.arange(whole)
    carry = jax.lax.scan(lambda c, start: (run_block(c, start, block), None), carry, starts)[0]
    return run_block(carry, first + whole * block, rest) if rest else carry
