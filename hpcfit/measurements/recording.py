"""A voltage movie that is read only where and when it is needed."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.geometry.view import FieldOfView, Region

VALUES_A_READ = 2**24
LARGEST = 1e15  # beyond it lie the values with which programs mark a gap
PATCH_FRAMES = 1000  # several beats, even at a frame a millisecond
ELECTROGRAMS = ("unipolar", "bipolar")


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording(FieldOfView):
    """`source(frames, region)` gives (time, *space), with NaN where nothing was observed.

    `notes` say how the file was read, and `warnings` what is doubtful in that. `signal` is what it
    records, where that is known. `cost` is the time that reading a frame should take, in seconds,
    and `run_length` the frames that are worth a read, where each read is a pass over the file.
    Where a pass is slow, the first leaves this many frames `at_hand`. The waves' scales and
    polarity are taken from the first `surveyed` frames.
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
    run_length: int = 1
    at_hand: int = 0
    numbering: tuple[int, int] = (0, 1)  # the first frame and the step, as --frames counts them
    is_one_channel: bool = False
    signal: str | None = None
    surveyed: int = PATCH_FRAMES

    def read(self, frames: slice = slice(None), region: Region | None = None) -> np.ndarray:
        region = self.everywhere if region is None else region
        values = np.array(self.source(slice(*frames.indices(self.frames)), region), np.float32)
        unusable = np.abs(values) > LARGEST
        unusable = unusable if self.mask is None else unusable | ~self.mask[region]
        if unusable.any():
            values[unusable] = np.nan
        return values

    @property
    def last_time(self) -> float:
        return self.start + (self.frames - 1) * self.dt

    @property
    def sampling(self) -> str:
        size = " x ".join(map(str, self.shape)) or "1"
        kind = "particles" if self.cloud else "cells" if self.points is None else "leads"
        time, length = (self.units.get(kind, "") for kind in ("time", "length"))
        steps = [f"a frame every {self.dt:g} {time}".strip()]
        steps += [f"spacing {h:g} {length}".strip() for h in self.spacing[-1:] if kind != "leads"]
        return f"{self.frames} frames of {size} {kind}; {', '.join(steps)}"

    def describe(self) -> list[str]:
        return [f"recording: {self.name}; {self.sampling}", f"reading: {'; '.join(self.notes)}"]

    def number_of(self, frame: Any) -> Any:
        """In the file."""
        return self.numbering[0] + self.numbering[1] * frame

    def frames_within(self, seconds: float) -> int:
        """How many can be read in this time, but never too few to show anything."""
        count = int(seconds / max(self.cost, 1e-9))
        if self.at_hand:
            count = min(count, self.at_hand // self.numbering[1])
        return min(self.frames, max(10, count))

    def windows(self) -> Iterator[slice]:
        """Runs of frames, each small enough to hold in memory."""
        length = max(1, self.run_length, VALUES_A_READ // math.prod(self.shape))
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
                last = range(cells)[part][-1] if part.stop > part.start else part.stop - 1
                stored[axis] = slice(cells - 1 - last, cells - part.start, part.step)
            return np.flip(self.source(frames, tuple(stored)), descending)

        mask = None if self.mask is None else np.flip(self.mask, descending)
        return dataclasses.replace(
            self, source=source, origin=tuple(origin), mask=mask, descending=descending
        )

    def crop(self, frames: slice = slice(None), region: Region | None = None) -> "Recording":
        kept = range(self.frames)[frames]
        outer = self.everywhere if region is None else region
        # The frames between those that are kept are read too, unless they are large.
        length = max(1, max(self.run_length, 2**18 // math.prod(self.shape)) // kept.step)

        def source(frames: slice, region: Region) -> np.ndarray:
            pairs = zip(outer, region, strict=True)
            moved = tuple(slice(o.start + r.start, o.start + r.stop, r.step) for o, r in pairs)
            wanted = kept[frames]
            if kept.step == 1 or not wanted:
                return self.source(slice(wanted.start, wanted.start + len(wanted)), moved)
            parts = (wanted[first : first + length] for first in range(0, len(wanted), length))
            return np.concatenate(
                [self.source(slice(p[0], p[-1] + 1), moved)[:: kept.step].copy() for p in parts]
            )

        corners = zip(self.origin, outer, self.spacing, strict=True)
        return dataclasses.replace(
            self,
            source=source,
            frames=len(kept),
            shape=tuple(part.stop - part.start for part in outer),
            start=self.start + kept.start * self.dt,
            dt=self.dt * kept.step,
            numbering=(self.number_of(kept.start), self.numbering[1] * kept.step),
            cost=self.cost * kept.step,
            origin=tuple(x + part.start * h for x, part, h in corners),
            mask=None if self.mask is None else self.mask[outer],
            offsets=None if self.offsets is None else self.offsets[(slice(None), *outer)],
        )
