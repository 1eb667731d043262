"""Cell-centred regular grids: one cell, a cable, a ring, a sheet or a bulk."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.lax import index_in_dim

from hpcfit.tissue.blur import RADIUS, blur
from hpcfit.tissue.materialise import materialise
from hpcfit.tissue.stencil import apply_stencil, masked_weights, mixed_coefficient, uniform_weights
from hpcfit.tissue.tissue import Tissue


class Grid(Tissue):
    """`stencil` (9 or 5 points) applies to a sheet, and `ring` joins a cable's ends."""

    shape: tuple[int, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)
    mask: Array | None = None
    stencil: int = eqx.field(static=True, default=9)
    ring: bool = eqx.field(static=True, default=False)

    def weights(self) -> Array | list[float]:
        if self.mask is None:
            return uniform_weights(self.spacing, self.stencil)
        padded = jnp.pad(self.mask, 1, mode="wrap" if self.ring else "constant")
        return masked_weights(padded, self.spacing, self.stencil)

    def laplacian(self, v: Array) -> Array:
        if not self.shape:
            return jnp.zeros_like(v)
        return apply_stencil(materialise(lambda: self._with_ghost_cells(v)), self.weights())

    def smooth(self, values: Array, width: float) -> Array:
        def widen(values: Array, axis: int) -> Array:
            widths = [(RADIUS * (a == axis),) * 2 for a in range(values.ndim)]
            return jnp.pad(values, widths, mode="wrap" if self.ring else "constant")

        return blur(values, width, self.mask, widen)

    def _with_ghost_cells(self, v: Array) -> Array:
        for axis in range(v.ndim):
            first, last = (index_in_dim(v, end, axis) for end in (0, -1))
            v = jnp.concatenate([last, v, first] if self.ring else [first, v, last], axis)
        return v

    @property
    def spectral_radius(self) -> float:
        mixed = mixed_coefficient(self.spacing, self.stencil)
        along = [4 / h**2 for h in self.spacing]
        # At a mask's edge the mixed term, which lowers the radius, is missing.
        return max([sum(along) - (16 * mixed if self.mask is None else 0), *along])
