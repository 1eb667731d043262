"""Tells a ventricular wall from the other shapes that a heart's mesh may have."""

import logging

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from hpcfit.errors import InputError
from hpcfit.geometry.anatomy.faces import LEAST_AREA, flat_base
from hpcfit.geometry.anatomy.solid import Solid
from hpcfit.geometry.anatomy.surface import Surface, components
from hpcfit.geometry.cloud import Face

PLUMP = 0.5  # the largest ball inside, over one of the same volume: walls 0.25, blood pools 0.7
CUT = 0.45  # of a wedge's area, at least, lies in a few planes
GAPING = 0.4  # of a sheet's area, at least, would be needed to close it
FILLED = (
    0.18,
    0.7,
)  # of the convex hull: a ventricle fills more than the first, a wedge the second
LUMPY = 0.018  # the epicardium's mean depth under the hull, over the hull's diameter
OPPOSED = np.cos(np.radians(110))
SAMPLES = 1000

log = logging.getLogger(__name__)


def check_closed(surface: Surface, name: str) -> None:
    if not len(rims := surface.rims):
        return
    leak = np.unique(components(len(surface.vertices), rims)[rims[:, 0]], return_inverse=True)[1]
    ends = surface.vertices[rims]
    middles = np.stack([np.bincount(leak, x) for x in ends.mean(1).T], 1)
    capped = Surface(
        np.vstack([surface.vertices, middles / np.bincount(leak)[:, None]]),
        np.vstack([surface.triangles, np.c_[rims, len(surface.vertices) + leak]]),
    )
    pieces, area = surface.patches(np.zeros(len(surface.triangles))), surface.areas.sum()
    is_one_piece = np.bincount(pieces, surface.areas).max() > 0.9 * area
    is_sheet = is_one_piece and capped.areas.sum() > (1 + GAPING) * area
    if is_sheet or _is_pool(surface, Solid.of(capped, surface.size / 60)):
        raise InputError(
            f"{name}: the surface is not closed, and has no wall: it is a single layer with "
            f"{len(middles)} opening(s), as a mapping system draws a chamber. Particles need a "
            "wall: give a mesh with both endocardium and epicardium, or thicken this one in a mesh "
            "editor"
        )
    lengths = np.bincount(leak, np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1))
    place = ", ".join(f"{x:.5g}" for x in ends[leak == lengths.argmax()][0, 0])
    raise InputError(
        f"{name}: the surface is not closed: it has {len(lengths)} leak(s), in "
        f"{pieces.max() + 1} piece(s). The largest has a rim {lengths.max():.3g} long that passes "
        f"through ({place}); stitch or fill it in a mesh editor"
    )


def warn_of_shape(surface: Surface, solid: Solid, faces: np.ndarray) -> None:
    if _is_pool(surface, solid):
        log.warning(
            "The mesh has no wall: it looks like one shell around a chamber, whose blood pool "
            "becomes tissue. Unless it is a solid piece of muscle, give a mesh with both "
            "endocardium and epicardium, or thicken this one in a mesh editor."
        )
    elif signs := _atrial_signs(surface, solid, faces):
        log.warning(
            "The mesh looks more like an atrium than a ventricle: it has %s. It gets ventricular "
            "fibres all the same, which are wrong for an atrium; replace `fibre` in the file, or "
            "fit with tissue.anisotropic = false.",
            " and ".join(signs),
        )


def _is_pool(surface: Surface, solid: Solid) -> bool:
    """A chamber's blood is plump and round. A plump piece of muscle was cut along planes."""
    radius = ndimage.distance_transform_edt(solid.inside).max() * solid.voxel
    if not 4 / 3 * np.pi * radius**3 > PLUMP**3 * solid.volume > 0:
        return False
    chosen = _sample(surface.areas)
    centres, normals = surface.centres[chosen], surface.normals[chosen]
    heights = normals @ centres.T
    is_level = np.abs(heights - heights.diagonal()[:, None]) < 0.01 * surface.size
    in_plane = is_level & (np.abs(normals @ normals.T) > np.cos(np.radians(5)))
    return bool(np.mean(in_plane.mean(1) > 0.04) < CUT)


def _atrial_signs(surface: Surface, solid: Solid, faces: np.ndarray) -> list[str]:
    """Ventricles open at one end, and have a flat base or else a thick, smooth, convex wall."""
    hull = ConvexHull(surface.vertices)
    if solid.volume > FILLED[1] * hull.volume or not (faces == Face.EPICARDIUM).any():
        return []
    towards = _openings(surface, faces) - np.average(surface.centres, 0, surface.areas)
    towards /= np.maximum(np.linalg.norm(towards, axis=1, keepdims=True), 1e-300)
    if len(towards) >= 3 and (towards @ towards.T).min() < OPPOSED:
        return [f"{len(towards)} openings, on opposite sides"]
    if surface.areas[flat_base(surface)].sum() > LEAST_AREA * surface.areas.sum():
        return []
    outer = surface.centres[_sample(surface.areas * (faces == Face.EPICARDIUM))]
    depth = -np.mean([(hull.equations @ [*point, 1]).max() for point in outer])
    signs = {
        "a thin wall": solid.volume < FILLED[0] * hull.volume,
        "bulges like veins or an appendage": depth > LUMPY * np.cbrt(6 / np.pi * hull.volume),
    }
    found = [sign for sign, is_seen in signs.items() if is_seen]
    return ["no flat base", *found] if found else []


def _openings(surface: Surface, faces: np.ndarray) -> np.ndarray:
    """The middle of each loop along which a cavity's lining meets the outside."""
    is_lining = faces == Face.ENDOCARDIUM
    patch = surface.patches(is_lining)
    is_large = np.bincount(patch, surface.areas)[patch] > 0.1 * surface.areas.sum()
    pairs = surface.touching[is_large[surface.touching].all(1)]
    border = pairs[is_lining[pairs[:, 0]] != is_lining[pairs[:, 1]]].ravel()
    corners = surface.triangles[border]
    loop = components(len(surface.vertices), np.r_[corners[:, :2], corners[:, 1:]])[corners[:, 0]]
    loops = [surface.centres[border[loop == number]] for number in np.unique(loop)]
    wide = [x.mean(0) for x in loops if np.ptp(x, axis=0).max() > 0.04 * surface.size]
    return np.reshape(wide, (-1, 3))


def _sample(areas: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).choice(len(areas), SAMPLES, p=areas / areas.sum())
