"""A voltage movie that is read only where and when it is needed."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

Region = tuple[slice, ...]
VALUES_A_READ = 2**24


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldOfView:
    """A grid in space. `origin` is its first cell, and `mask` is False where there is no tissue."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    mask: np.ndarray | None = None
    units: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def everywhere(self) -> Region:
        return tuple(slice(0, n) for n in self.shape)

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        axes = zip("zyx"[3 - len(self.shape) :], self.origin, self.spacing, self.shape, strict=True)
        return {name: first + h * np.arange(n) for name, first, h, n in axes}

    def blank_outside(self, values: np.ndarray) -> np.ndarray:
        return values if self.mask is None else np.where(self.mask, values, np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording(FieldOfView):
    """`source(frames, region)` gives (time, *space), with NaN where nothing was observed."""

    name: str
    source: Callable[[slice, Region], np.ndarray]
    frames: int
    dt: float
    start: float

    def read(self, frames: slice = slice(None), region: Region | None = None) -> np.ndarray:
        region = self.everywhere if region is None else region
        values = np.asarray(self.source(slice(*frames.indices(self.frames)), region), np.float32)
        usable = np.isfinite(values) & (True if self.mask is None else self.mask[region])
        return np.where(usable, values, np.float32(np.nan))

    def windows(self) -> Iterator[slice]:
        """Runs of frames, each small enough to hold in memory."""
        length = max(1, VALUES_A_READ // math.prod(self.shape))
        return (slice(t, min(t + length, self.frames)) for t in range(0, self.frames, length))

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
        )
