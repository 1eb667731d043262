"""The inside of a closed surface, on a grid of half the particles' spacing."""

from dataclasses import dataclass

import numpy as np

from hpcfit.errors import InputError
from hpcfit.geometry.anatomy.surface import Surface

MARGIN = 7  # voxels: a little more than the kernel's support
MAX_VOXELS = 2**28
RAYS_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Solid:
    """`origin` is the centre of the first voxel."""

    inside: np.ndarray
    origin: np.ndarray
    voxel: float
    volume: float

    @classmethod
    def of(cls, surface: Surface, voxel: float) -> "Solid":
        """A voxel is inside if a ray along z has crossed the surface an odd number of times."""
        # The odd fractions keep rays off the edges of a mesh with round coordinates.
        origin = surface.vertices.min(0) - voxel * (MARGIN + np.array([0.48713, 0.51379, 0.49]))
        corners = (surface.corners - origin) / voxel
        extent = np.ceil(corners.max((0, 1))) + MARGIN + 1
        if extent.prod() > MAX_VOXELS:
            raise InputError(
                f"--spacing {2 * voxel:g} is too fine for a mesh {surface.size:.3g} across; "
                "give it in the mesh's own units"
            )
        shape = tuple(extent.astype(int))
        ray, depth = _crossings(corners, shape[1])
        flips = np.zeros((shape[0] * shape[1], shape[2]), bool)
        np.logical_xor.at(flips, (ray, np.ceil(depth).astype(int)), True)
        inside = (
            np.logical_xor.accumulate(flips, 1)
            & (np.bincount(ray, None, len(flips)) % 2 == 0)[:, None]
        )
        order = np.lexsort((depth, ray))
        entering = (np.arange(len(ray)) - np.searchsorted(ray[order], ray[order])) % 2 == 0
        whole = np.bincount(ray)[ray[order]] % 2 == 0
        volume = np.sum(np.where(entering, -1, 1) * depth[order] * whole) * voxel**3
        return cls(inside.reshape(shape), origin, voxel, float(volume))

    def contains(self, points: np.ndarray) -> np.ndarray:
        index = np.clip(
            np.rint((points - self.origin) / self.voxel), 0, np.array(self.inside.shape) - 1
        )
        return self.inside[tuple(np.moveaxis(index.astype(int), -1, 0))]


def _crossings(corners: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The rays that pass through each triangle, and at what z."""
    low = np.ceil(corners[..., :2].min(1)).astype(int)
    sizes = np.floor(corners[..., :2].max(1)).astype(int) - low + 1
    counts = sizes.prod(1)
    rays, depths = [], []
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // RAYS_AT_ONCE)) + 1
    for chosen in np.split(np.arange(len(corners)), cuts):
        owner = np.repeat(chosen, counts[chosen])
        within = np.arange(len(owner)) - np.searchsorted(owner, owner)
        xy = low[owner] + np.stack(divmod(within, sizes[owner, 1]), 1)
        arms = corners[owner, :, :2] - xy[:, None]
        a, b = np.roll(arms, -1, 1), np.roll(arms, -2, 1)
        shares = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
        hit = (shares > 0).all(1) | (shares < 0).all(1)
        rays.append(xy[hit] @ [columns, 1])
        depths.append(np.sum(shares[hit] * corners[owner[hit], :, 2], 1) / shares[hit].sum(1))
    return np.concatenate(rays), np.concatenate(depths)
