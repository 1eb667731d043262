"""Particles of equal volume that fill a tissue, on the host."""

import dataclasses
import enum
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.errors import InputError

LEAF = 16
EQUAL = 0.01  # the largest relative difference between volumes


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

    @classmethod
    def from_arrays(
        cls,
        where: str,
        position: Any,
        volume: Any,
        fibre: Any = None,
        transmural: Any = None,
        surface: Any = None,
    ) -> "Cloud":
        """Checks them, and names `where` they came from if they are unusable."""
        position = np.asarray(position, float)
        if position.ndim != 2:
            raise InputError(f"{where}: particles need position(point, xyz) and volume(point)")
        count, axes = position.shape

        def checked(name: str, values: Any, usual: float, *shape: int) -> np.ndarray:
            values = np.full(shape, usual, float) if values is None else np.asarray(values, float)
            if values.shape != shape or axes > 3 or count < 8 or not np.isfinite(values).all():
                raise InputError(
                    f"{where}: {name} should hold {shape} finite numbers, for 8 or more points"
                )
            return values if len(shape) == 1 else np.pad(values, ((0, 0), (0, 3 - axes)))

        position = checked("position", position, 0, count, axes)
        volumes = checked("volume", volume if np.ndim(volume) else [volume] * count, 0, count)
        if (volume := float(np.median(volumes))) <= 0 or np.ptp(volumes) > EQUAL * volume:
            raise InputError(f"{where}: the particles' volumes should be equal and positive")
        fibre = checked("fibre", fibre, 0, count, axes)
        fibre /= np.maximum(np.linalg.norm(fibre, axis=1, keepdims=True), 1e-30)
        depth = checked("transmural", transmural, 1, count)
        by_depth = np.select([depth > 0.99, depth < 0.01], [Face.EPICARDIUM, Face.ENDOCARDIUM])
        face = by_depth if surface is None else checked("surface", surface, 0, count)
        return cls(position, volume, fibre, depth, face.astype(np.uint8), np.arange(count))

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
        return self.subset(_bisected(self.position, np.arange(len(self))))

    def subset(self, order: np.ndarray) -> "Cloud":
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
