"""What HDF5 and netCDF share: arrays in chunks, which need not all have been written."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats.arrays.spans import DEFLATE_RATIO, KEPT_BYTES, SLAB_BYTES
from hpcfit.io.formats.lazy import Index, Lazy, as_range
from hpcfit.io.netcdf import Memory, Place


def size_of(place: Place) -> int:
    return len(place.content) if isinstance(place, Memory) else place.stat().st_size


def cache_for(values: Any, chunks: Sequence[int], axes: tuple[str, ...]) -> tuple[int, int]:
    """The bytes and slots that hold all the chunks of one frame, whichever end is time."""
    counts = [max(1, -(-size // chunk)) for size, chunk in zip(values.shape, chunks, strict=True)]
    chunk = math.prod(chunks) * values.dtype.itemsize
    ends = [axes.index("time")] if "time" in axes else [0, -1]
    layers = [math.prod(counts) // counts[axis] * chunk for axis in ends if chunks[axis] > 1]
    size = max([SLAB_BYTES, *(layer for layer in layers if layer <= KEPT_BYTES)])
    return size + chunk, min(100 * (size // chunk + 1), 2**22) | 1


def bounded(path: Place, values: Any) -> Lazy:
    """Refuses a read that is both huge and more than the file could hold."""
    most = max(KEPT_BYTES // 4, DEFLATE_RATIO * size_of(path))

    def read(index: Index) -> np.ndarray:
        counts = [len(as_range(part)) for part in index]
        if math.prod(counts) * np.dtype(values.dtype).itemsize > most:
            raise InputError(
                f"{path}: it is too small to hold the array of {values.shape} that it declares; "
                "it is damaged, or was never filled: copy or save it again"
            )
        if not counts or max(part.step for part in index) == 1 or 0 in counts:
            return values[index]
        # Both libraries take steps one value at a time, which is slower than reading them all.
        rows, whole = as_range(index[0]), [slice(part.start, part.stop) for part in index[1:]]
        steps = [slice(None, None, part.step) for part in index]
        row = np.dtype(values.dtype).itemsize * math.prod(x.stop - x.start for x in whole)
        many = 1 if row * rows.step > 2**18 else SLAB_BYTES // (row * rows.step) + 1
        parts = (rows[first : first + many] for first in range(0, len(rows), many))
        slabs = [values[slice(x[0], x[-1] + 1), *whole][*steps].copy() for x in parts]
        return (np.ma.concatenate if np.ma.isMA(slabs[0]) else np.concatenate)(slabs)

    return Lazy(read, tuple(values.shape), values.dtype)
