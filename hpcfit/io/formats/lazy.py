"""Arrays that are read only where they are sliced."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Lazy:
    """`read` gets one slice an axis, whose ends and positive step are all given.

    Only along the `outermost` axis is a window one stretch of the file.
    """

    read: Callable[[Index], np.ndarray]
    shape: tuple[int, ...]
    dtype: Any = np.float32
    outermost: int = 0

    def __getitem__(self, index: Any) -> np.ndarray:
        parts = [slice(None)] * len(self.shape) if index is Ellipsis else index
        pairs = zip(parts, self.shape, strict=True)
        return self.read(tuple(slice(*part.indices(size)) for part, size in pairs))


def as_range(part: slice) -> range:
    return range(part.start, part.stop, part.step)


def planes(
    plane: Callable[..., np.ndarray],
    counts: tuple[int, ...],
    shape: tuple[int, ...],
    dtype: Any = np.float32,
) -> Lazy:
    """Pictures of one `shape`, along leading axes of these `counts`. `plane(t, c)` reads one."""

    def read(index: Index) -> np.ndarray:
        wanted = itertools.product(*map(as_range, index[: len(counts)]))
        return _stacked(itertools.starmap(plane, wanted), index, len(counts), dtype)

    return Lazy(read, (*counts, *shape), dtype)


def frames(
    decode: Callable[[range], Iterable[np.ndarray]], shape: tuple[int, ...], dtype: Any = np.float32
) -> Lazy:
    """A movie whose frames are best decoded in turn. `decode` yields those of a range."""
    return Lazy(lambda index: _stacked(decode(as_range(index[0])), index, 1, dtype), shape, dtype)


def _stacked(pictures: Iterable[np.ndarray], index: Index, leading: int, dtype: Any) -> np.ndarray:
    values = np.empty([len(as_range(part)) for part in index], dtype)
    for place, picture in zip(np.ndindex(values.shape[:leading]), pictures, strict=True):
        values[place] = picture[index[leading:]]
    return values
