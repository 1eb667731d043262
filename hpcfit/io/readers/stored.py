"""An array in a file, and whatever the file says about it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np


@dataclass
class Stored:
    """`time_axis` is None where the format does not say, and `position` is (point, xyz)."""

    values: Any  # sliced lazily where the format allows
    time_axis: int | None = 0
    names: tuple[str, ...] = ()  # of its axes
    coordinates: dict[int, np.ndarray] = field(default_factory=dict)
    units: dict[int, str] = field(default_factory=dict)
    mask: np.ndarray | None = None
    position: np.ndarray | None = None
    interval: tuple[float, str] | None = None  # and its unit, where no axis is known to be time
    pixel: float | None = None
    files: tuple[Path, ...] = ()  # that it is read from, besides the one named

    def with_scales(self, interval_ms: float | None, *pixel_mm: float) -> "Stored":
        for axis, step in enumerate((interval_ms, *pixel_mm)):
            if step and 0 < step < np.inf:
                self.coordinates[axis] = step * np.arange(self.values.shape[axis])
                self.units[axis] = "mm" if axis else "ms"
        return self


@dataclass(frozen=True)
class Frames:
    """A movie that is decoded one frame at a time. `decode` yields those of a range."""

    decode: Callable[[range], Iterable[np.ndarray]]
    shape: tuple[int, ...]
    dtype: Any = np.float32

    def __getitem__(self, index: Any) -> np.ndarray:
        times, *region = (slice(None),) if index is Ellipsis else index
        wanted = range(self.shape[0])[times]
        cut = np.broadcast_to(0, self.shape[1:])[tuple(region)]
        values = np.empty((len(wanted), *cut.shape), self.dtype)
        for row, frame in zip(values, self.decode(wanted), strict=True):
            row[...] = frame[tuple(region)]
        return values
