"""Fills a solid with a lattice of particles, and relaxes them to an even density."""

import itertools
from typing import Any

import numpy as np
from scipy.signal import fftconvolve

from hpcfit.errors import FitError
from hpcfit.geometry.anatomy.solid import MARGIN, Solid
from hpcfit.geometry.sph import SUPPORT, wendland, wendland_pull

RELAXATION_STEPS = 50
MOBILITY = 0.6
SKIN = 0.6  # spacings


def lattice(solid: Solid) -> np.ndarray:
    """Of the eight lattices in the voxels, the one whose count best matches the volume."""
    wanted = solid.volume / (2 * solid.voxel) ** 3
    choices = {
        shift: solid.inside[tuple(slice(first, None, 2) for first in shift)]
        for shift in itertools.product((1, 0), repeat=3)
    }
    shift = min(choices, key=lambda shift: abs(choices[shift].sum() - wanted))
    return solid.origin + solid.voxel * (2 * np.argwhere(choices[shift]) + shift)


def relax(position: np.ndarray, solid: Solid, steps: int = RELAXATION_STEPS) -> np.ndarray:
    """Particles move down the gradient of their density, in which the outside counts as full."""
    if not steps:
        return position
    import jax
    import jax.numpy as jnp
    from jax_md import partition, space  # slow, and it starts JAX's backend

    spacing, count = 2 * solid.voxel, len(position)
    reach = np.linalg.norm(np.indices((2 * MARGIN - 3,) * 3) - (MARGIN - 2), axis=0) / 2
    kernel = (wendland(reach) / wendland(reach).sum()).astype(np.float32)
    push = np.stack(np.gradient(fftconvolve(solid.inside.astype(np.float32), kernel, "same"), 0.5))
    # In spacings from the solid's corner: JAX-MD loses pairs at negative coordinates.
    points = jnp.asarray((position - solid.origin) / spacing, jnp.float32)
    listing = partition.neighbor_list(
        space.free()[0],
        np.array(solid.inside.shape, np.float32) / 2,
        SUPPORT,
        SKIN,
        capacity_multiplier=1.3,
        format=partition.Sparse,
    )

    @jax.jit
    def step(points: jax.Array, neighbours: Any, push: jax.Array, inside: jax.Array) -> Any:
        first, second = neighbours.idx
        away = points[first] - points[second]
        force = wendland_pull(jnp.linalg.norm(away, axis=1))[:, None] * away
        force = jax.ops.segment_sum(force, first, count)
        voxel = list(2 * points.T)
        force += jax.vmap(lambda x: jax.scipy.ndimage.map_coordinates(x, voxel, 1))(push).T
        moved = points + jnp.clip(MOBILITY * force, -0.1, 0.1)
        stays = inside[tuple(jnp.rint(2 * moved.T).astype(int))]
        return jnp.where(stays[:, None], moved, points)

    neighbours, update = listing.allocate(points), jax.jit(listing.update)
    walls = jnp.asarray(push), jnp.asarray(solid.inside)
    for _ in range(steps):
        points = step(points, neighbours, *walls)
        if (neighbours := update(points, neighbours)).did_buffer_overflow:
            neighbours = listing.allocate(points)
    if not np.isfinite(points).all():
        raise FitError("the relaxation diverged; try another --spacing, or --relax 0")
    return solid.origin + spacing * np.asarray(points, float)
