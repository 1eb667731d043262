"""Cell-centred regular grids: one cell, a cable, a ring, a sheet or a bulk."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.lax import index_in_dim

from hpcfit.models.model import Params
from hpcfit.tissue import stencil as stencils
from hpcfit.tissue.blur import RADIUS, blur
from hpcfit.tissue.materialise import materialise
from hpcfit.tissue.stencil import apply_stencil, masked_weights, mixed_coefficient, uniform_weights
from hpcfit.tissue.tissue import COUPLING, Tissue


class Grid(Tissue):
    """`stencil` (9 or 5 points) applies to a sheet, and `ring` joins a cable's ends.

    `offsets`, (axis, *space) in cells, lead from each cell to the point measured beside it.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)
    mask: Array | None = None
    stencil: int = eqx.field(static=True, default=9)
    ring: bool = eqx.field(static=True, default=False)
    offsets: Array | None = None

    def weights(self) -> Array | list[float]:
        if self.mask is None:
            return uniform_weights(self.spacing, self.stencil)
        return masked_weights(self._padded_mask(), self.spacing, self.stencil)

    def _padded_mask(self) -> Array:
        mask = jnp.ones(self.shape, bool) if self.mask is None else self.mask
        return jnp.pad(mask, 1, mode="wrap" if self.ring else "constant")

    def resolved(self, params: Params) -> Params:
        """D I + D_ani f f^T becomes a coupling, where it is anisotropic or varies in space."""
        if COUPLING in params or not (jnp.ndim(params["D"]) or "fibre_angle" in params):
            return params

        def between(values: Array) -> Array:
            return values + self.differences(values) / 2 if jnp.ndim(values) else values

        mask = self._padded_mask()
        coupling = between(params["D"]) * masked_weights(mask, self.spacing, self.stencil)
        if "fibre_angle" in params:
            along = stencils.fibre_weights(mask, self.spacing, jnp.radians(params["fibre_angle"]))
            coupling += between(params["D_ani"]) * along
        scalars = {name: 1.0 for name in ("D", "D_ani") if name in params}
        return {**params, **scalars, COUPLING: coupling}

    def diffusion(self, v: Array, params: Params) -> Array:
        if COUPLING not in params:
            return super().diffusion(v, params)
        return apply_stencil(materialise(lambda: self._with_ghost_cells(v)), params[COUPLING])

    def differences(self, v: Array) -> Array:
        padded, offsets = self._with_ghost_cells(v), stencils.neighbour_offsets(v.ndim)
        return jnp.stack([stencils.shifted(padded, offset) - v for offset in offsets])

    def sample(self, v: Array) -> Array:
        if self.offsets is None:
            return v
        return apply_stencil(self._with_ghost_cells(v), stencils.linear_weights(self.offsets)) + v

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
