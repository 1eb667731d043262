"""One recording of a tissue, with what was done to the tissue and what looked at it."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np
from jax import Array

from hpcfit.forcing.forcing import Forcing, Source
from hpcfit.geometry.view import Region
from hpcfit.inference.nudging import Nudging
from hpcfit.measurements.measurement import Measurement
from hpcfit.measurements.recording import Recording
from hpcfit.parallel.layout import Layout


@dataclass(eq=False)
class Data:
    """A recording on the devices, at most `length` + 1 frames at a time."""

    recording: Recording
    layout: Layout
    length: int
    _kept: tuple[int, int, Array] | None = field(default=None, init=False)

    def window(self, start: int, stop: int) -> Array:
        """These frames, each process reading its own part. NaN before frame 0."""

        def read(region: Region) -> np.ndarray:
            frames = self.recording.read(slice(max(start, 0), max(stop, 0)), region)
            earlier = np.full((min(stop, 0) - min(start, 0), *frames.shape[1:]), np.nan, np.float32)
            return np.concatenate([earlier, frames]) if start < 0 else frames

        if self._kept is None or self._kept[:2] != (start, stop):
            self._kept = None  # free it before the next is read
            self._kept = start, stop, self.layout.place(read, (stop - start,), np.nan)
        return self._kept[2]

    def spans(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Windows that cover these frames. Each begins with the last frame of the one before."""
        firsts = range(start, max(start + 1, stop - 1), self.length)
        return [(first, min(first + self.length + 1, stop)) for first in firsts]


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """Data d_n at the times n dt, which the model should give as d_n = h(y_n, p) + noise.

    Args:
        data: d, with NaN where nothing was observed.
        measurement: h.
        forcing: What is known to have been done to the tissue.
        source: What brings the waves about in a free run. A nudged run has them from the data.
        nudging: How a run follows the data. Without one, every run starts from rest.
        edge_distance: Each cell's distance, in cells, from wherever unknown waves may come in.
        fitted: How many frames may be fitted. The rest are held back.
        distinct: How many of those are worth scoring, if later ones only repeat them.
        settling: How many pass before the errors of a nudged run count.
        outliers: The error beyond which the loss grows only linearly; 0 for least squares.
    """

    data: Data
    measurement: Measurement
    forcing: tuple[Forcing, ...] = ()
    source: Source | None = None
    nudging: Nudging | None
    edge_distance: Array
    fitted: int
    distinct: int
    settling: int = 0
    outliers: float = 0.0

    @property
    def dt(self) -> float:
        return self.data.recording.dt

    @property
    def frames(self) -> int:
        return self.data.recording.frames

    def without_nudging(self) -> "Experiment":
        return dataclasses.replace(self, nudging=None)
