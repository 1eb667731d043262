"""L-BFGS over a split field and a small vector, one gradient an iteration.

Optax's version flattens each array for its dot products, which would gather a split field.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Point = tuple[Array, Array]


@jax.tree_util.register_dataclass
@dataclass
class Vectors:
    """The fields or the small vectors of an `Optimiser`, with each history along its first axis."""

    point: Any
    gradient: Any
    move: Any
    moves: Any
    changes: Any


class Optimiser(NamedTuple):
    point: Point
    gradient: Point
    move: Point  # the next one to try
    moves: Point  # the last few, newest first
    changes: Point  # of the gradient, over those moves
    loss: Array

    @classmethod
    def from_vectors(cls, fields: Vectors, values: Vectors, loss: Array) -> "Optimiser":
        memory = len(fields.moves) // len(fields.point)

        def shaped(x: Vectors) -> list[Array]:
            histories = (past.reshape(memory, *x.point.shape) for past in (x.moves, x.changes))
            return [x.point, x.gradient, x.move, *histories]

        point, gradient, move, moves, changes = zip(shaped(fields), shaped(values), strict=True)
        return cls(point, gradient, move, moves, changes, loss)

    def as_vectors(self) -> tuple[Vectors, Vectors]:
        def flat(part: int) -> Vectors:
            pasts = self.moves[part], self.changes[part]
            joined = (x.reshape(len(x) * x.shape[1], *x.shape[2:]) for x in pasts)
            return Vectors(self.point[part], self.gradient[part], self.move[part], *joined)

        return flat(0), flat(1)


def iterate(
    old: Optimiser,
    loss_and_gradient: Callable[[Point], tuple[Array, Point]],
    dot: Callable[[Point, Point], Array],
) -> Optimiser:
    """Takes the pending move if it lowers the loss enough, and otherwise shortens it."""
    point = _add(old.point, 1.0, old.move)
    loss, gradient = loss_and_gradient(point)
    change = _add(gradient, -1.0, old.gradient)
    curved = dot(old.move, change) > 0

    def remember(history: Point, newest: Point) -> Point:
        def push(past: Array, x: Array) -> Array:
            return jnp.where(curved, jnp.concatenate([x[None], past[:-1]]), past)

        return jax.tree.map(push, history, newest)

    moves, changes = remember(old.moves, old.move), remember(old.changes, change)
    steepness = dot(gradient, gradient)
    cautious = 0.02 * loss / jnp.maximum(steepness, 1e-30)
    move = _direction(gradient, moves, changes, dot, cautious)
    accepted = Optimiser(point, gradient, move, moves, changes, loss)
    rejected = old._replace(move=jax.tree.map(lambda x: 0.3 * x, old.move))
    good = (loss <= old.loss + 1e-4 * dot(old.gradient, old.move)) & jnp.isfinite(steepness)
    return jax.tree.map(lambda a, b: jnp.where(good, a, b), accepted, rejected)


def _add(x: Point, factor: Array | float, y: Point) -> Point:
    return x[0] + factor * y[0], x[1] + factor * y[1]


def _direction(
    gradient: Point,
    moves: Point,
    changes: Point,
    dot: Callable[[Point, Point], Array],
    first_scale: Array,
) -> Point:
    """The two-loop recursion. Empty slots of the history have no effect."""

    def backwards(q: Point, pair: tuple[Point, Point]) -> tuple[Point, tuple[Array, Array]]:
        curvature = dot(*pair)
        inverse = jnp.where(curvature > 0, 1 / curvature, 0)
        amount = inverse * dot(pair[0], q)
        return _add(q, -amount, pair[1]), (inverse, amount)

    def forwards(q: Point, entry: tuple[Point, Point, Array, Array]) -> tuple[Point, None]:
        move, change, inverse, amount = entry
        return _add(q, amount - inverse * dot(change, q), move), None

    q, weights = jax.lax.scan(backwards, gradient, (moves, changes))
    inverses, amounts = weights
    newest = changes[0][0], changes[1][0]
    scale = jnp.where(inverses[0] > 0, 1 / (inverses[0] * dot(newest, newest)), first_scale)
    q = scale * q[0], scale * q[1]
    q, _ = jax.lax.scan(forwards, q, (moves, changes, inverses, amounts), reverse=True)
    return -q[0], -q[1]
