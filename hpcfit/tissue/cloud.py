"""Particles of equal volume that fill a tissue, on the host."""

import dataclasses
import enum
import functools
from dataclasses import dataclass

import numpy as np

LEAF = 16


class Face(enum.IntEnum):
    INSIDE = 0
    BASE = 1
    EPICARDIUM = 2
    ENDOCARDIUM = 3


@dataclass(frozen=True, eq=False)
class Cloud:
    """`position` and `fibre` are (point, xyz). `rows` says where each point is in its file."""

    position: np.ndarray
    volume: float
    fibre: np.ndarray
    transmural: np.ndarray
    face: np.ndarray
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.position)

    @functools.cached_property
    def axes(self) -> np.ndarray:
        """Those along which it extends: a flat sheet has two."""
        extent = np.ptp(self.position, axis=0)
        return np.flatnonzero(extent > 1e-6 * extent.max())

    @property
    def spacing(self) -> float:
        return float(self.volume ** (1 / len(self.axes)))

    def in_spatial_order(self) -> "Cloud":
        """Neighbours then share cache lines, and any run of points is a compact part."""
        order = _bisected(self.position, np.arange(len(self)))
        names = ("position", "fibre", "transmural", "face", "rows")
        return dataclasses.replace(self, **{name: getattr(self, name)[order] for name in names})

    def in_file_order(self, values: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        return values[..., np.argsort(self.rows)]


def _bisected(position: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    if len(chosen) <= LEAF:
        return chosen
    axis = np.ptp(position[chosen], axis=0).argmax()
    chosen = chosen[np.argsort(position[chosen, axis], kind="stable")]
    middle = LEAF * -(-len(chosen) // (2 * LEAF))
    return np.concatenate([_bisected(position, part) for part in np.split(chosen, [middle])])
