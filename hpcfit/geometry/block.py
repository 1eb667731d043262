"""One device's part of a split grid, with its halo."""

import equinox as eqx
from jax import Array

from hpcfit.geometry.grid import Grid


class Block(Grid):
    """Its mask says all. The other two fields say it in a way that spares the CPU's kernels work.

    Args:
        beyond: (axis, 2): how many cells at each end lie beyond the whole tissue's edge.
        is_full: Whether all the other cells are tissue.
    """

    beyond: Array
    is_full: bool = eqx.field(static=True)

    def __init__(self, grid: Grid, beyond: Array, is_full: bool) -> None:
        super().__init__(grid.shape, grid.spacing, grid.mask, grid.stencil)
        self.beyond, self.is_full = beyond, is_full
