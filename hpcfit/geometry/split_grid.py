"""A grid cut into equal blocks, one a device, that trade halos with their neighbours."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.geometry.blur import RADIUS, blur
from hpcfit.geometry.geometry import Evolve, Geometry
from hpcfit.geometry.grid import Grid
from hpcfit.geometry.stencil import apply_stencil, masked_weights
from hpcfit.numerics.materialise import materialise
from hpcfit.numerics.shapes import Cells, State


def device_axis(axis: int) -> str:
    return f"space{axis}"


class SplitGrid(Geometry):
    """Inside `shard_map`, each array is one block. Cells that pad an uneven size are masked.

    With a halo of h cells, a solver takes several steps on the widened block between exchanges:
    errors from its false edge travel one cell a stage, and are cut off with the halo.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)
    mask: Array
    stencil: int = eqx.field(static=True)
    ring: bool = eqx.field(static=True)
    splits: tuple[int, ...] = eqx.field(static=True)
    halo: int = eqx.field(static=True)
    wide_mask: Array | None = None

    @property
    def spectral_radius(self) -> float:
        return sum(4 / h**2 for h in self.spacing)

    @property
    def reach(self) -> float:
        return self.halo

    def localised(self) -> Self:
        return dataclasses.replace(self, wide_mask=self._widen(self.mask, self.halo))

    def across_parts(self, share: Any) -> Any:
        return jax.lax.psum(share, tuple(device_axis(axis) for axis in self._cut_axes()))

    def laplacian(self, v: Cells) -> Cells:
        assert self.wide_mask is not None
        uncut = [(0, 0) if parts > 1 else (1, 1) for parts in self.splits]
        mask = jnp.pad(self._narrow(self.wide_mask, self.halo - 1), uncut)
        padded = materialise(lambda: jnp.pad(self._widen(v, 1), uncut))
        return apply_stencil(padded, masked_weights(mask, self.spacing, self.stencil))

    def smooth(self, values: Cells, width: float) -> Cells:
        return blur(values, width, self.mask, lambda x, axis: self._widen_along(x, axis, RADIUS))

    def evolve(self, evolve: Evolve, state: State, steps: Any, reach: int) -> State:
        burst = self.halo // reach
        if not burst:
            return evolve(self, state, steps)
        assert self.wide_mask is not None
        block = Grid(self.wide_mask.shape, self.spacing, self.wide_mask, self.stencil)

        def run(state: Array, steps: Array | int) -> Array:
            return self._narrow(evolve(block, self._widen(state, self.halo), steps), self.halo)

        @jax.checkpoint
        def run_all(state: Array) -> Array:
            state = jax.lax.fori_loop(0, steps // burst, lambda _, y: run(y, burst), state)
            exact = burst == 1 or (isinstance(steps, int) and steps % burst == 0)
            return state if exact else run(state, steps % burst)

        return run_all(state)

    def _cut_axes(self) -> list[int]:
        return [axis for axis, parts in enumerate(self.splits) if parts > 1]

    def _widen(self, values: Array, width: int) -> Array:
        """Add the neighbours' edges; axis by axis, which brings the corners too."""
        for axis in self._cut_axes():
            values = self._widen_along(values, axis, width)
        return values

    def _widen_along(self, values: Array, axis: int, width: int) -> Array:
        """Past the tissue's ends come zeros."""
        parts, along = self.splits[axis], axis - len(self.shape)
        if parts == 1:
            return jnp.pad(values, [(width * (i == along),) * 2 for i in range(-values.ndim, 0)])
        low = jax.lax.slice_in_dim(values, 0, width, axis=along)
        high = jax.lax.slice_in_dim(values, -width, None, axis=along)
        upward = [(i, (i + 1) % parts) for i in range(parts if self.ring else parts - 1)]
        before = jax.lax.ppermute(high, device_axis(axis), upward)
        after = jax.lax.ppermute(low, device_axis(axis), [pair[::-1] for pair in upward])
        return jnp.concatenate([before, values, after], along)

    def _narrow(self, values: Array, width: int) -> Array:
        keep = [slice(width, -width or None) if n > 1 else slice(None) for n in self.splits]
        return values[(..., *keep)]
