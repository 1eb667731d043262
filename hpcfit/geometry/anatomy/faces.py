"""Tells a heart's epicardium, endocardium and base from its shape alone."""

import logging

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from hpcfit.geometry.anatomy.solid import Solid
from hpcfit.geometry.anatomy.surface import Surface
from hpcfit.geometry.cloud import Face

FLAT = 0.012  # of the mesh's size
PARALLEL = np.cos(np.radians(20))
LEAST_AREA = 0.02  # of the whole, for a base or a cavity
OPEN = 0.62  # more of the epicardium's view than this is sky
RAYS, LOOKOUTS = 48, 3000

log = logging.getLogger(__name__)


def find_faces(surface: Surface, solid: Solid) -> np.ndarray:
    """One `Face` a triangle.

    The endocardium is what sees little sky. A flat base, where there is one, parts it from the
    epicardium exactly.
    """
    areas, sky = surface.areas / surface.areas.sum(), _sky(surface, solid)
    if areas[sky < OPEN].sum() < LEAST_AREA:
        log.warning("The mesh has no cavity, so its two broadest sides stand in for the surfaces.")
        return _sides_of_a_wedge(surface)
    base = flat_base(surface)
    patch = surface.patches(base)
    size = np.bincount(patch, areas)
    enclosed = np.bincount(patch, areas * sky) < OPEN * size
    faces = np.where(enclosed[patch], Face.ENDOCARDIUM, Face.EPICARDIUM)
    faces[base] = Face.BASE
    if min(areas[faces == face].sum() for face in (Face.ENDOCARDIUM, Face.EPICARDIUM)) > LEAST_AREA:
        return faces
    rim = np.abs(sky - OPEN) < 0.08
    return np.where(rim, Face.BASE, np.where(sky < OPEN, Face.ENDOCARDIUM, Face.EPICARDIUM))


def _sky(surface: Surface, solid: Solid) -> np.ndarray:
    """For each triangle, the share of an open surface's view that is not blocked by tissue."""
    rng = np.random.default_rng(0)
    chosen = rng.choice(len(surface.areas), LOOKOUTS, p=surface.areas / surface.areas.sum())
    directions = rng.standard_normal((LOOKOUTS, RAYS // 2, 3))
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    # Half of all directions lead into the wall, whichever way the triangle faces.
    directions = np.concatenate([directions, -directions], 1)
    upward = np.sum(directions * surface.normals[chosen, None], 2, keepdims=True)
    start = (
        surface.centres[chosen, None]
        + np.sign(upward) * surface.normals[chosen, None] * solid.voxel
    )
    blocked = np.zeros((LOOKOUTS, RAYS), bool)
    for distance in np.arange(0, surface.size, max(solid.voxel, surface.size / 150)):
        blocked |= solid.contains(start + distance * directions)
    free = 2 * (1 - blocked.mean(1))
    # Two sides of a thin wall must not share a lookout, so a side's direction counts as distance.
    outward = surface.normals * _outward_signs(surface, solid)[:, None]
    places = np.hstack([surface.centres, 0.05 * surface.size * outward])
    return free[KDTree(places[chosen]).query(places, 6)[1]].mean(1)


def _outward_signs(surface: Surface, solid: Solid) -> np.ndarray:
    steps = (solid.voxel * n * surface.normals for n in (0.5, 1, 1.5))
    behind = sum(
        1 * solid.contains(surface.centres - step) - solid.contains(surface.centres + step)
        for step in steps
    )
    return np.where(behind >= 0, 1, -1)


def flat_base(surface: Surface) -> np.ndarray:
    """The triangles in the plane of the convex hull that spans the most, cavities included."""
    hull = ConvexHull(surface.vertices)
    spans = Surface(surface.vertices, hull.simplices).areas
    planes = hull.equations[np.argsort(-spans)[:60]]

    def on(plane: np.ndarray, centres: np.ndarray, normals: np.ndarray) -> np.ndarray:
        near = np.abs(centres @ plane[:3] + plane[3]) < FLAT * surface.size
        return near & (np.abs(normals @ plane[:3]) > PARALLEL)

    middles = surface.vertices[hull.simplices].mean(1)
    plane = max(planes, key=lambda p: spans[on(p, middles, hull.equations[:, :3])].sum())
    base = on(plane, surface.centres, surface.normals)
    # A closed wall's broadest side is flat too, but has no opening in it.
    spanned = spans[on(plane, middles, hull.equations[:, :3])].sum()
    return base & (surface.areas[base].sum() < 0.9 * spanned)


def _sides_of_a_wedge(surface: Surface) -> np.ndarray:
    middle = np.average(surface.centres, 0, surface.areas)
    across = np.linalg.eigh((surface.normals.T * surface.areas) @ surface.normals)[1][:, -1]
    side = np.where((surface.centres - middle) @ across > 0, Face.EPICARDIUM, Face.ENDOCARDIUM)
    return np.where(np.abs(surface.normals @ across) > 0.5, side, Face.BASE)
