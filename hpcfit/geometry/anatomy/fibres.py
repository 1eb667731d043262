"""The transmural field and rule-based fibres, on particles."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from hpcfit.errors import InputError
from hpcfit.geometry.anatomy.surface import Surface
from hpcfit.geometry.cloud import Cloud, Face
from hpcfit.geometry.sph import Pairs

HELIX = (-70.0, 80.0)  # degrees, at the endocardium and the epicardium
OUTER_LAYER = 0.9  # spacings


def describe_particles(
    position: np.ndarray,
    spacing: float,
    volume: float,
    surface: Surface,
    faces: np.ndarray,
    helix: tuple[float, float] = HELIX,
) -> Cloud:
    """`faces` has a `Face` for each triangle of the surface, and `volume` is one particle's."""
    points, owners = surface.samples(spacing / 3)
    face, triangle = _nearest_faces(position, points, faces[owners], spacing)
    if not {Face.EPICARDIUM, Face.ENDOCARDIUM} <= set(face):
        raise InputError(
            f"--spacing {spacing:g} leaves no particle on the epicardium, or none on the "
            "endocardium; choose a finer one, and check any labels"
        )
    pairs, endocardial = Pairs.of(position, spacing), face == Face.ENDOCARDIUM
    held = endocardial | (face == Face.EPICARDIUM)
    transmural = _harmonic(pairs, held, 1.0 * ~endocardial)
    # The septum is endocardium on both sides, so the way across it comes from the two cavities.
    cavity = surface.patches(faces)[owners[triangle]]
    left = endocardial & (cavity == _thickest_walled(position, face, cavity))
    across = _unit(pairs.gradient(transmural + _harmonic(pairs, held, 1.0 * ~left)))

    axis = _long_axis(surface, faces)
    circling = np.cross(axis, across)
    at_the_apex = np.linalg.norm(circling, axis=1, keepdims=True) < 1e-3
    circling = _unit(
        np.where(at_the_apex, np.cross(axis, np.eye(3)[np.abs(axis).argmin()]), circling)
    )
    angle = np.radians(helix[0] + (helix[1] - helix[0]) * transmural)[:, None]
    fibre = _unit(np.cos(angle) * circling + np.sin(angle) * np.cross(across, circling))
    return Cloud(position, volume, fibre, transmural, face, np.arange(len(position)))


def _nearest_faces(
    position: np.ndarray, points: np.ndarray, faces: np.ndarray, spacing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each particle's `Face`, and the nearest of the points that are not on the base."""
    walls = np.flatnonzero(faces != Face.BASE)
    distance, nearest = KDTree(points[walls]).query(position)
    outermost = KDTree(points).query(position)[0] < OUTER_LAYER * spacing
    face = np.where(distance < OUTER_LAYER * spacing, faces[walls[nearest]], outermost * Face.BASE)
    return face.astype(np.uint8), walls[nearest]


def _harmonic(pairs: Pairs, held: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Solves Laplace's equation between the `held` particles' values."""
    field, rows = values.copy(), -pairs.matrix(pairs.pull)[~held]
    if not held.all():
        system = rows[:, ~held] + 1e-9 * sparse.eye_array(rows.shape[0])
        field[~held] = cg(system, -rows[:, held] @ values[held], rtol=1e-8)[0]
    return np.clip(field, 0, 1)


def _thickest_walled(position: np.ndarray, face: np.ndarray, cavity: np.ndarray) -> int:
    """The left ventricle: of the large cavities, the one whose free wall is thickest."""
    lining = face == Face.ENDOCARDIUM
    wall = KDTree(position[face == Face.EPICARDIUM]).query(position[lining])[0]
    numbers, counts = np.unique(cavity[lining], return_counts=True)
    large = numbers[counts > 0.2 * counts.max()]
    return int(max(large, key=lambda number: np.quantile(wall[cavity[lining] == number], 0.3)))


def _long_axis(surface: Surface, faces: np.ndarray) -> np.ndarray:
    """From apex to base: across the base's plane, or else along the mesh's longest direction."""
    base, middle = faces == Face.BASE, np.average(surface.centres, 0, surface.areas)
    if base.any():
        centre = np.average(surface.centres[base], 0, surface.areas[base])
        if np.linalg.norm(centre - middle) > 0.05 * surface.size:
            spread = np.cov(surface.centres[base].T, aweights=surface.areas[base], ddof=0)
            axis = np.linalg.eigh(spread)[1][:, 0]
            return axis * np.sign(axis @ (centre - middle))
    return np.linalg.eigh(np.cov(surface.centres.T, aweights=surface.areas, ddof=0))[1][:, -1]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
