"""A voltage movie that is read only where and when it is needed."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.tissue.cloud import Cloud

Region = tuple[slice, ...]
VALUES_A_READ = 2**24


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldOfView:
    """A grid in space, or the particles of a `cloud` along one axis.

    `origin` is the first cell, and `mask` is False where there is no tissue. `offsets`, (axis,
    *space), lead from each cell to the point measured beside it.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    mask: np.ndarray | None = None
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    cloud: Cloud | None = None
    offsets: np.ndarray | None = None

    @staticmethod
    def of_cloud(cloud: Cloud) -> "FieldOfView":
        return FieldOfView(
            shape=(len(cloud),), spacing=(cloud.spacing,), origin=(0.0,), cloud=cloud
        )

    @property
    def is_sheet(self) -> bool:
        return len(self.shape) == 2

    @property
    def everywhere(self) -> Region:
        return tuple(slice(0, n) for n in self.shape)

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        axes = zip("zyx"[3 - len(self.shape) :], self.origin, self.spacing, self.shape, strict=True)
        return {name: first + h * np.arange(n) for name, first, h, n in axes}

    def positions(self, region: Region) -> tuple[np.ndarray, ...]:
        """Of these cells, as arrays that broadcast: z, y, x on a grid, and x, y, z on particles."""
        if self.cloud:
            return tuple(self.cloud.position[region].T)
        return np.ix_(*(x[part] for x, part in zip(self.coordinates.values(), region, strict=True)))

    def as_stored(self, values: np.ndarray) -> np.ndarray:
        """For a file: NaN where there is no tissue, and particles in their own file's order."""
        if self.cloud:
            return self.cloud.in_file_order(values)
        return values if self.mask is None else np.where(self.mask, values, np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording(FieldOfView):
    """`source(frames, region)` gives (time, *space), with NaN where nothing was observed."""

    name: str
    source: Callable[[slice, Region], np.ndarray]
    frames: int
    dt: float
    start: float
    points: np.ndarray | None = None

    def read(self, frames: slice = slice(None), region: Region | None = None) -> np.ndarray:
        region = self.everywhere if region is None else region
        values = np.asarray(self.source(slice(*frames.indices(self.frames)), region), np.float32)
        usable = np.isfinite(values) & (True if self.mask is None else self.mask[region])
        return np.where(usable, values, np.float32(np.nan))

    def windows(self) -> Iterator[slice]:
        """Runs of frames, each small enough to hold in memory."""
        length = max(1, VALUES_A_READ // math.prod(self.shape))
        return (slice(t, min(t + length, self.frames)) for t in range(0, self.frames, length))

    def layer(self, seen: np.ndarray) -> "Recording":
        """The plane of a bulk in which most is seen, as a sheet."""
        counts = [np.moveaxis(seen, axis, 0).mean((1, 2)) for axis in range(3)]
        axis = int(np.argmax([each.max() for each in counts]))
        index = int(counts[axis].argmax())

        def source(frames: slice, region: Region) -> np.ndarray:
            plane = (*region[:axis], slice(index, index + 1), *region[axis:])
            return self.read(frames, plane).squeeze(axis + 1)

        def flat(values: tuple[Any, ...]) -> tuple[Any, ...]:
            return values[:axis] + values[axis + 1 :]

        view: Any = {name: flat(getattr(self, name)) for name in ("shape", "spacing", "origin")}
        mask = None if self.mask is None else np.take(self.mask, index, axis)
        return dataclasses.replace(self, source=source, mask=mask, **view)

    def crop(self, frames: slice = slice(None), region: Region | None = None) -> "Recording":
        kept = range(self.frames)[frames]
        outer = self.everywhere if region is None else region

        def source(frames: slice, region: Region) -> np.ndarray:
            pairs = zip(outer, region, strict=True)
            moved = tuple(slice(o.start + r.start, o.start + r.stop) for o, r in pairs)
            return self.source(slice(kept.start + frames.start, kept.start + frames.stop), moved)

        corners = zip(self.origin, outer, self.spacing, strict=True)
        return dataclasses.replace(
            self,
            source=source,
            frames=len(kept),
            shape=tuple(part.stop - part.start for part in outer),
            start=self.start + kept.start * self.dt,
            origin=tuple(x + part.start * h for x, part, h in corners),
            mask=None if self.mask is None else self.mask[outer],
            offsets=None if self.offsets is None else self.offsets[(slice(None), *outer)],
        )
