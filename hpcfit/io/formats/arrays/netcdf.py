"""netCDF, whose dimensions have names and coordinates."""

import functools
import math
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats.arrays import hdf5
from hpcfit.io.formats.arrays.chunks import bounded, cache_for, size_of
from hpcfit.io.formats.arrays.classic_header import check_classic_header
from hpcfit.io.formats.arrays.scales import described, is_telling
from hpcfit.io.formats.arrays.spans import KEPT_BYTES
from hpcfit.io.formats.arrays.variables import axis_names, choose, plain_unit, singles
from hpcfit.io.formats.lazy import Index, Lazy, as_range
from hpcfit.io.formats.stored import Coordinate, Scale, Stored
from hpcfit.io.netcdf import Memory, Place, open_netcdf

LABELLED = ("channel", "position")


def read_netcdf(path: Place, var: str | None) -> Stored:
    _check_alone(path)
    if not isinstance(path, Memory):
        check_classic_header(path)
    file = open_netcdf(path)
    try:
        stored = _described(path, file, var)
        variable = stored.values
        if chunks := _compressed_chunks(variable):
            stored.compressed_bytes = size_of(path) * _bytes(variable) // _all_bytes(file)
            variable.set_var_chunk_cache(*cache_for(variable, chunks, stored.axes), 0)
    except BaseException:
        file.close()
        raise
    if _holds_strings(file):
        variable = _reopened(path, variable, stored.axes)
        file.close()
    stored.values = bounded(path, variable)
    return stored


def _check_alone(path: Place) -> None:
    """The library follows HDF5's links to other files as soon as it opens one."""
    if path.content[1:4] == b"HDF" if isinstance(path, Memory) else hdf5.is_hdf5(path):
        with hdf5.open_hdf5(path) as file:
            for name, other in hdf5.contents(file)[1].items():
                raise hdf5.refusal(path, name, other)


def _described(path: Place, file: Any, var: str | None) -> Stored:
    variables = file.variables
    if "NETCDF3" in file.data_model and size_of(path) < _all_bytes(file):
        raise EOFError("it is shorter than its header says")  # past its end, it reads as zeros
    numeric = {n: v for n, v in variables.items() if np.dtype(v.dtype).kind not in "SU"}
    arrays = {n: v for n, v in numeric.items() if n not in (*file.dimensions, "position")}
    name = choose(path, arrays, var)
    movie = variables[name]
    dimensions = movie.dimensions
    stored = Stored(values=movie, axes=axis_names(dimensions, movie.shape), variable=name)
    for axis, dimension in enumerate(dimensions):
        coordinate = variables.get("position" if dimension == "point" else dimension)
        if coordinate is not None and stored.axes[axis] in LABELLED:
            stored.labels[stored.axes[axis]] = _labels(coordinate)
        elif coordinate is not None and coordinate.name in numeric and coordinate.ndim == 1:
            source = f"the coordinate {coordinate.name}"
            stored.coordinates[axis] = Coordinate(
                _floats(path, coordinate), _unit(coordinate), source
            )
    if "time" in stored.axes and stored.axes.index("time") not in stored.coordinates:
        stored = described(
            stored, _attributes(file, "") | _attributes(movie, f"{name}/") | singles(arrays)
        )
    if "point" in dimensions:
        if (position := variables.get("position")) is None:
            raise InputError(f"{path}: it is sampled at points, but has no position(point, xyz)")
        points = _floats(path, position)
        stored.points = points if position.dimensions[0] == "point" else points.T
        stored.scales["x"] = Scale(1.0, _unit(position), "its positions")
    if "mask" in variables and name != "mask":
        stored.mask = _aligned(path, variables["mask"], dimensions)
    return stored


def _attributes(owner: Any, prefix: str) -> dict[str, Any]:
    return {prefix + name: owner.getncattr(name) for name in owner.ncattrs() if is_telling(name)}


def _floats(path: Place, variable: Any) -> np.ndarray:
    return np.ma.filled(bounded(path, variable)[...].astype(float), np.nan)


def _unit(variable: Any) -> str:
    return plain_unit(str(getattr(variable, "units", "")))


def _labels(variable: Any) -> tuple[str, ...]:
    """Numbers that could be taken for a count from 0 label nothing."""
    if variable.size > 2**16:
        return ()
    values = np.ma.getdata(variable[:])
    if values.dtype.kind in "fiu":
        is_count = values.ndim != 1 or np.isin(values, range(len(values))).any()
        return () if is_count else tuple(f"{x:g}" for x in values)
    texts = [row.tobytes() if values.dtype.kind == "S" else str(row).encode() for row in values]
    return tuple(text.rstrip(b"\0 ").decode(errors="replace") for text in texts)


def _aligned(path: Place, variable: Any, dimensions: tuple[str, ...]) -> np.ndarray:
    """With its axes in the order of these dimensions, if it has no others."""
    values = bounded(path, variable)[...]
    if not set(variable.dimensions) <= set(dimensions):
        return values
    return values.transpose(np.argsort([dimensions.index(d) for d in variable.dimensions]))


def _bytes(variable: Any) -> int:
    return math.prod(variable.shape) * np.dtype(variable.dtype).itemsize


def _all_bytes(file: Any) -> int:
    return max(1, sum(map(_bytes, file.variables.values())))


def _compressed_chunks(variable: Any) -> list[int] | None:
    filters = variable.filters() or {}
    is_compressed = any(filters.get(name) for name in ("zlib", "szip", "zstd", "bzip2", "blosc"))
    return variable.chunking() if is_compressed else None


def _holds_strings(group: Any) -> bool:
    own = any(variable.dtype is str for variable in group.variables.values())
    return own or any(map(_holds_strings, group.groups.values()))


def _reopened(path: Place, variable: Any, axes: tuple[str, ...]) -> Lazy:
    """Opens its file anew for each read, and so keeps the frames of the latest chunks itself.

    HDF5 crashes if a file with strings is open twice and the earlier handle closes first, as one
    that is left to the garbage collector may.
    """
    name, shape, chunks = variable.name, variable.shape, _compressed_chunks(variable)
    time = axes.index("time") if "time" in axes else 0

    def read(index: Index) -> np.ndarray:
        with open_netcdf(path) as file:
            return file[name][index]

    length = chunks[time] if chunks else 1
    if length == 1 or _bytes(variable) * length > KEPT_BYTES // 4 * shape[time]:
        return Lazy(read, shape, variable.dtype)

    @functools.lru_cache(1)
    def layer(first: int) -> np.ndarray:
        return read((*[slice(None)] * time, slice(first, first + length)))

    def by_layers(index: Index) -> np.ndarray:
        frames, parts = np.array(as_range(index[time])), []
        for first in np.unique(frames - frames % length).tolist():
            inside = frames[(first <= frames) & (frames < first + length)] - first
            parts.append(layer(first)[*index[:time], inside, *index[time + 1 :]])
        return np.ma.concatenate(parts, time) if parts else read(index)

    return Lazy(by_layers, shape, variable.dtype)
