"""Records of one size that lie at even steps in a file, as a camera's raw frames do."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcfit.errors import InputError

BYTES_A_RUN = 2**19  # so that a run is still in the processor's cache when it is converted
WORTH_A_SEEK = 2**15  # bytes


@dataclass(frozen=True)
class Records:
    """Record `i` starts at byte `offset + i * stride`."""

    path: Path
    offset: int
    stride: int
    dtype: str
    shape: tuple[int, ...] = ()

    def runs(self, wanted: range) -> Iterator[np.ndarray]:
        """The wanted records in turn, as many at once as are best read together."""
        item = np.dtype((self.dtype, self.shape))
        step = self.stride * wanted.step
        length = 1 if step - item.itemsize > WORTH_A_SEEK else math.ceil(BYTES_A_RUN / step)
        with self.path.open("rb") as file:
            for first in range(0, len(wanted), length):
                count = min(length, len(wanted) - first)
                file.seek(self.offset + wanted[first] * self.stride)
                size = step * (count - 1) + item.itemsize
                if len(content := file.read(size)) < size:
                    raise EOFError(f"{self.path.name} ends before its last frame")
                yield np.ndarray(count, item, content, strides=(step,))

    def read(self, wanted: range, *region: slice, dtype: type = np.float32) -> np.ndarray:
        shape = np.broadcast_to(0, self.shape)[region].shape
        values: np.ndarray = np.empty((len(wanted), *shape), dtype)
        done = 0
        for run in self.runs(wanted):
            values[done : done + len(run)] = run[:, *region]
            done += len(run)
        return values


def check_length(path: Path, needed: int) -> None:
    """Call it before anything is allocated from a header's sizes."""
    if (size := path.stat().st_size) < needed:
        raise InputError(f"{path}: truncated: {size:,} bytes of {needed:,}; copy it again")
