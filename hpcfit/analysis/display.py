"""Any tissue as one flat picture: a sheet, three layers of a bulk, or a heart's sides and a cut."""

import math
from dataclasses import dataclass

import numpy as np

from hpcfit.geometry.cloud import Cloud, Face
from hpcfit.geometry.view import FieldOfView

SIDE = 128
GAP = 3


@dataclass(frozen=True, eq=False)
class Display:
    """`cells` holds the number of the cell at each pixel, or -1. A sheet's is `stride` apart."""

    cells: np.ndarray
    caption: str = ""
    stride: int = 1

    @classmethod
    def of(cls, view: FieldOfView) -> "Display":
        if view.cloud:
            return cls(np.hstack(heart_views(view.cloud)), "two sides, and a cut")
        stride = math.ceil(max(view.shape[-2:], default=1) / SIDE)
        cells = np.arange(math.prod(view.shape)).reshape(view.shape)
        cells = cells if view.mask is None else np.where(view.mask, cells, -1)
        if cells.ndim < 2:
            row = cells.ravel()[::stride]
            return cls(np.tile(row, (max(1, len(row) // 8), 1)))
        cells = cells[..., ::stride, ::stride]
        if cells.ndim == 2:
            return cls(cells, stride=stride)
        layers = (cells[z] for z in (0, len(cells) // 2, -1))
        return cls(np.hstack([_gapped(layer) for layer in layers]), "first, middle and last layer")

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        """From (time, *space)."""
        return np.where(
            self.cells < 0, np.float32(np.nan), frames.reshape(len(frames), -1)[:, self.cells]
        )


def upright(cloud: Cloud) -> np.ndarray:
    """Rows are the directions across, up and towards the viewer, with any base at the top."""
    centred = cloud.position - cloud.position.mean(0)
    across, up, _ = np.linalg.eigh(centred.T @ centred)[1].T[::-1]
    if (base := centred[cloud.face == Face.BASE]).shape[0] > 10:
        normal = np.linalg.eigh(np.cov(base.T))[1][:, 0]
        if abs(height := base.mean(0) @ normal) > 2 * cloud.spacing:
            up = normal * np.sign(height)
            level = centred - np.outer(centred @ up, up)
            across = np.linalg.eigh(level.T @ level)[1][:, -1]
    return np.stack([across, up, np.cross(across, up)])


def heart_views(cloud: Cloud, side: int = 96) -> list[np.ndarray]:
    """The nearest particle at each pixel: from the front, from behind, and in a cut."""
    x, y, depth = upright(cloud) @ (cloud.position - cloud.position.mean(0)).T
    pixel = max(np.ptp(x), np.ptp(y)) / side
    radius = math.ceil(0.75 * cloud.spacing / pixel)
    spots = np.argwhere(np.hypot(*np.indices((2 * radius + 1,) * 2) - radius) <= radius + 0.2)
    shape = [round(np.ptp(along) / pixel) + 2 * radius + 1 for along in (y, x)]

    def seen_from(sign: int, shown: np.ndarray) -> np.ndarray:
        order = np.flatnonzero(shown)[np.argsort(sign * depth[shown])]
        rows, columns = (np.rint((a - a.min())[order] / pixel).astype(int) for a in (-y, sign * x))
        picture = np.full(shape, -1)
        picture[rows[:, None] + spots[:, 0], columns[:, None] + spots[:, 1]] = order[:, None]
        return _gapped(picture)

    everything = np.ones(len(cloud), bool)
    return [
        seen_from(1, everything),
        seen_from(-1, everything),
        seen_from(1, np.abs(depth) < 0.8 * cloud.spacing),
    ]


def _gapped(cells: np.ndarray) -> np.ndarray:
    return np.pad(cells, ((0, 0), (0, GAP)), constant_values=-1)
