"""A voltage movie that is read only where and when it is needed."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.geometry.view import FieldOfView, Region

VALUES_A_READ = 2**24


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording(FieldOfView):
    """`source(frames, region)` gives (time, *space), with NaN where nothing was observed.

    `notes` say how the file was read, and `warnings` what is doubtful in that. `cost` is the time
    that reading a frame should take, in seconds. It `is_one_channel` once one has been chosen.
    """

    name: str
    source: Callable[[slice, Region], np.ndarray]
    frames: int
    dt: float
    start: float
    points: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    cost: float = 0.0
    is_one_channel: bool = False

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
        view |= {"descending": (), "stored_axes": ()}
        return dataclasses.replace(self, source=source, mask=mask, **view)

    def mirrored(self, descending: tuple[int, ...]) -> "Recording":
        """With these axes, along which the coordinates really fall from `origin`, turned round."""
        origin = list(self.origin)
        for axis in descending:
            origin[axis] -= (self.shape[axis] - 1) * self.spacing[axis]

        def source(frames: slice, region: Region) -> np.ndarray:
            stored = list(region)
            for axis in descending:
                cells, part = self.shape[axis], region[axis]
                stored[axis] = slice(cells - part.stop, cells - part.start)
            return np.flip(self.source(frames, tuple(stored)), descending)

        mask = None if self.mask is None else np.flip(self.mask, descending)
        return dataclasses.replace(
            self, source=source, origin=tuple(origin), mask=mask, descending=descending
        )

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
