"""A grid cut into equal blocks, one a device, that trade halos with their neighbours."""

import dataclasses
import itertools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.geometry.block import Block
from hpcfit.geometry.blur import RADIUS, blur
from hpcfit.geometry.geometry import Evolve, Geometry
from hpcfit.geometry.grid import Grid
from hpcfit.geometry.overlap import Link, Overlap
from hpcfit.geometry.stencil import apply_stencil, masked_weights, spectral_radius
from hpcfit.numerics.materialise import materialise
from hpcfit.numerics.shapes import Cells, State


def device_axis(axis: int) -> str:
    return f"space{axis}"


class SplitGrid(Geometry):
    """Inside `shard_map`, each array is one block. Cells that pad an uneven size are masked.

    With a halo of h cells, a solver takes several steps on the widened block between exchanges:
    errors from its false edge travel one cell a stage, and are cut off with the halo.

    Args:
        is_masked: Whether the tissue itself has a mask, beside that of the padding.
        has_peers: Whether other groups of devices run other members meanwhile.
        unrolled: A frame with at most so many exchanges has them written out, and not in a loop.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)
    mask: Array
    stencil: int = eqx.field(static=True)
    ring: bool = eqx.field(static=True)
    splits: tuple[int, ...] = eqx.field(static=True)
    halo: int = eqx.field(static=True)
    is_masked: bool = eqx.field(static=True, default=True)
    has_peers: bool = eqx.field(static=True, default=False)
    unrolled: int = eqx.field(static=True, default=0)
    wide_mask: Array | None = None
    step_bound: int | None = eqx.field(static=True, default=None)

    @property
    def spectral_radius(self) -> float:
        return spectral_radius(self.spacing, self.stencil, self.is_masked)

    @property
    def reach(self) -> float:
        return self.halo

    @property
    def is_split(self) -> bool:
        return True

    @property
    def link_count(self) -> int:
        return 3 ** len(self._cut_axes()) - 1

    @property
    def most_steps(self) -> int | None:
        return self.step_bound

    def localised(self, most_steps: int | None = None) -> Self:
        wide_mask = self._widen(self.mask, self.halo)
        return dataclasses.replace(self, wide_mask=wide_mask, step_bound=most_steps)

    def overlap(self) -> Overlap:
        """A link for each face, edge and corner, so that one round of messages is enough."""
        block, h, cut = self._wide_block(), self.halo, self._cut_axes()
        numbers = jnp.arange(math.prod(block.shape), dtype=jnp.int32).reshape(block.shape)
        edges = {-1: slice(h, 2 * h), 0: slice(h, -h), 1: slice(-2 * h, -h)}
        halos = {-1: slice(-h, None), 0: slice(h, -h), 1: slice(h)}
        directions = [x for x in itertools.product((-1, 0, 1), repeat=len(cut)) if any(x)]

        def cells(sides: dict[int, slice], direction: tuple[int, ...]) -> Array:
            region = {axis: sides[side] for axis, side in zip(cut, direction, strict=True)}
            return numbers[tuple(region.get(a, slice(None)) for a in range(numbers.ndim))].ravel()

        sent, received = ([cells(sides, x) for x in directions] for sides in (edges, halos))
        links = (Link(len(x), self._pairs(way)) for x, way in zip(sent, directions, strict=True))
        return Overlap(
            block,
            jnp.concatenate(sent),
            jnp.concatenate(received),
            tuple(links),
            tuple(map(device_axis, cut)),
            tuple((h * (parts > 1),) * 2 for parts in self.splits),
            h,
        )

    def across_parts(self, share: Any) -> Any:
        return jax.lax.psum(share, tuple(device_axis(axis) for axis in self._cut_axes()))

    def laplacian(self, v: Cells) -> Cells:
        assert self.wide_mask is not None
        uncut = [(0, 0) if parts > 1 else (1, 1) for parts in self.splits]
        mask = jnp.pad(self._narrow(self.wide_mask, self.halo - 1), uncut)
        padded = materialise(lambda: jnp.pad(self._widen(v, 1, in_step=False), uncut))
        return apply_stencil(padded, masked_weights(mask, self.spacing, self.stencil))

    def smooth(self, values: Cells, width: float) -> Cells:
        return blur(values, width, self.mask, lambda x, axis: self._widen_along(x, axis, RADIUS))

    def evolve(self, evolve: Evolve, state: State, steps: Any, reach: int) -> State:
        burst = self.halo // reach
        if not burst:
            return evolve(self, state, steps)
        block = Block(self._wide_block(), self._beyond(), not self.is_masked)

        def run(state: Array, count: Array | int) -> Array:
            wide = self._widen(state, self.halo, in_step=isinstance(steps, int))
            return self._narrow(evolve(block, wide, count), self.halo)

        @jax.checkpoint
        def run_all(state: Array) -> Array:
            count = steps // burst
            unroll = isinstance(count, int) and count <= self.unrolled
            state = jax.lax.fori_loop(0, count, lambda _, y: run(y, burst), state, unroll=unroll)
            exact = burst == 1 or (isinstance(steps, int) and steps % burst == 0)
            return state if exact else run(state, steps % burst)

        return run_all(state)

    def _wide_block(self) -> Grid:
        assert self.wide_mask is not None
        return Grid(self.wide_mask.shape, self.spacing, self.wide_mask, self.stencil)

    def _beyond(self) -> Array:
        """The cells at each end of the wide block that lie outside the tissue's shape."""
        beyond = jnp.zeros((len(self.shape), 2), jnp.int32)
        for axis in [] if self.ring else self._cut_axes():
            size = self.mask.shape[axis]
            first = jax.lax.axis_index(device_axis(axis)) * size
            ends = jnp.stack([-first, first + size - self.shape[axis]]) + self.halo
            beyond = beyond.at[axis].set(jnp.clip(ends, 0, size + 2 * self.halo))
        return beyond

    def _pairs(self, direction: tuple[int, ...]) -> tuple[tuple[int, int], ...]:
        """Each device with the next one in this direction along the cut axes."""
        parts = [self.splits[axis] for axis in self._cut_axes()]
        targets = np.indices(parts).reshape(len(parts), -1).T + direction
        exists = self.ring | ((targets >= 0) & (targets < parts)).all(1)
        numbers = np.ravel_multi_index(tuple(targets.T), parts, mode="wrap")
        return tuple((int(source), int(numbers[source])) for source in np.flatnonzero(exists))

    def _cut_axes(self) -> list[int]:
        return [axis for axis, parts in enumerate(self.splits) if parts > 1]

    def _widen(self, values: Array, width: int, in_step: bool = True) -> Array:
        """Add the neighbours' edges; axis by axis, which brings the corners too."""
        for axis in self._cut_axes():
            values = self._widen_along(values, axis, width, in_step)
        return values

    def _widen_along(self, values: Array, axis: int, width: int, in_step: bool = True) -> Array:
        """Past the tissue's ends come zeros. `in_step` if every member comes here equally often."""
        parts, along = self.splits[axis], axis - len(self.shape)
        if parts == 1:
            return jnp.pad(values, [(width * (i == along),) * 2 for i in range(-values.ndim, 0)])
        low = jax.lax.slice_in_dim(values, 0, width, axis=along)
        high = jax.lax.slice_in_dim(values, -width, None, axis=along)
        trade = _among_all if in_step or not self.has_peers else _within_group
        before, after = trade(low, high, device_axis(axis), parts, self.ring)
        return jnp.concatenate([before, values, after], along)

    def _narrow(self, values: Array, width: int) -> Array:
        keep = [slice(width, -width or None) if n > 1 else slice(None) for n in self.splits]
        return values[(..., *keep)]


def _among_all(low: Array, high: Array, axis: str, parts: int, ring: bool) -> tuple[Array, Array]:
    """The edges before and after a block. XLA has every device take part, of whichever group."""
    upward = [(i, (i + 1) % parts) for i in range(parts if ring else parts - 1)]
    downward = [pair[::-1] for pair in upward]
    return jax.lax.ppermute(high, axis, upward), jax.lax.ppermute(low, axis, downward)


def _within_group(
    low: Array, high: Array, axis: str, parts: int, ring: bool
) -> tuple[Array, Array]:
    """The same at the price of more traffic, but groups may differ in how often they trade."""
    edges, own = jax.lax.all_gather(jnp.stack([high, low]), axis), jax.lax.axis_index(axis)
    before, after = edges[(own - 1) % parts, 0], edges[(own + 1) % parts, 1]
    return jnp.where(ring | (own > 0), before, 0), jnp.where(ring | (own < parts - 1), after, 0)
