"""From a closed surface to particles."""

import logging

import numpy as np
from scipy import ndimage

from hpcfit.errors import InputError
from hpcfit.geometry.anatomy.faces import find_faces
from hpcfit.geometry.anatomy.fibres import HELIX, describe_particles
from hpcfit.geometry.anatomy.filling import RELAXATION_STEPS, lattice, relax
from hpcfit.geometry.anatomy.shapes import warn_of_shape
from hpcfit.geometry.anatomy.solid import Solid
from hpcfit.geometry.anatomy.surface import Surface
from hpcfit.geometry.cloud import Cloud

PARTICLES = (50, 2_000_000)
THINNEST = 2  # spacings
TOLERATED = 0.02  # of the volume, in walls thinner than that

log = logging.getLogger(__name__)


def build_cloud(
    surface: Surface,
    spacing: float,
    helix: tuple[float, float] = HELIX,
    relaxation: int = RELAXATION_STEPS,
) -> Cloud:
    """The surface's labels, if it has any, are `Face` values."""
    coarse = Solid.of(surface, surface.size / 150)
    count = coarse.volume / spacing**3
    if not PARTICLES[0] <= count <= PARTICLES[1]:
        raise InputError(
            f"--spacing {spacing:g} gives about {count:.3g} particles, and {PARTICLES[0]} to "
            f"{PARTICLES[1]:,} are possible; it is in the mesh's own units, in which "
            f"{(coarse.volume / 20_000) ** (1 / 3):.3g} gives 20,000"
        )
    faces = find_faces(surface, coarse) if surface.labels is None else surface.labels
    warn_of_shape(surface, coarse, faces)
    _warn_of_thin_walls(coarse, spacing)
    solid = Solid.of(surface, spacing / 2)
    position = relax(lattice(solid), solid, relaxation)
    volume = solid.volume / len(position)
    return describe_particles(position, volume ** (1 / 3), volume, surface, faces, helix)


def _warn_of_thin_walls(solid: Solid, spacing: float) -> None:
    """Thin is where no ball of the least thickness reaches, give or take a corner."""
    radius = THINNEST * spacing / 2 / solid.voxel
    cores = ndimage.distance_transform_edt(solid.inside) > radius
    beyond = ndimage.distance_transform_edt(~cores) if cores.any() else np.inf
    excess = solid.inside * (beyond > 1.5 * radius + 1)
    if (share := excess.sum() / solid.inside.sum()) > TOLERATED:
        pieces = ndimage.label(excess)[0]
        largest = np.argwhere(pieces == np.bincount(pieces.ravel())[1:].argmax() + 1)
        place = solid.origin + solid.voxel * largest[len(largest) // 2]
        log.warning(
            "%.0f%% of the tissue is in walls thinner than %d spacings, as at (%s). Waves are "
            "poorly resolved there; choose a finer --spacing.",
            100 * share,
            THINNEST,
            ", ".join(f"{x:.4g}" for x in place),
        )
