"""Containers of named arrays: netCDF, NumPy, HDF5 and MATLAB."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import InputError, suggestion
from hpcfit.io.formats.stored import Coordinate, Scale, Stored
from hpcfit.io.netcdf import Place, open_netcdf

TIME_NAMES = ("time", "t", "frame", "frames")
RATE_NAMES = ("fps", "framerate", "frame_rate", "fs", "sampling_rate")
MAPPED_BYTES = 2**26
PICKLED = "pickled Python objects, which could run code; save a plain array"


def _choose(path: Place, arrays: Mapping[str, Any], var: str | None) -> str:
    if not arrays:
        raise InputError(f"{path}: the file holds no numeric array")
    if var is not None:
        if var not in arrays:
            raise InputError(f"{path}: no variable '{var}' (--var); {suggestion(var, arrays)}")
        return var
    rank = max(len(values.shape) for values in arrays.values())
    movies = [name for name, values in arrays.items() if len(values.shape) == rank]
    if "v" not in arrays and len(movies) > 1:
        raise InputError(f"{path}: it holds {', '.join(movies)}; name the voltage with --var")
    return "v" if "v" in arrays else movies[0]


def read_netcdf(path: Place, var: str | None) -> Stored:
    file = open_netcdf(path)
    variables = file.variables
    if isinstance(path, Path) and "NETCDF3" in file.data_model:  # it reads as zeros past its end
        needed = sum(v.size * v.dtype.itemsize for v in variables.values())
        if path.stat().st_size < needed:
            raise EOFError("it is shorter than its header says")
    arrays = {n: v for n, v in variables.items() if n not in (*file.dimensions, "position")}
    name = _choose(path, arrays, var)
    dimensions, position = variables[name].dimensions, None
    if "point" in dimensions:
        if "position" not in variables:
            raise InputError(f"{path}: it is sampled at points, but has no position(point, xyz)")
        position = np.ma.filled(variables["position"][:].astype(float), np.nan)
        position = position if variables["position"].dimensions[0] == "point" else position.T
    names = ["position" if d == "point" else d for d in dimensions]
    axes = {axis: variables[d] for axis, d in enumerate(names) if d in variables}
    has_mask = "mask" in variables and name != "mask"
    stored = Stored(
        values=variables[name],
        axes=tuple("time" if d.lower() in TIME_NAMES else d.lower() for d in dimensions),
        coordinates={
            axis: Coordinate(
                np.ma.filled(v[:].astype(float), np.nan),
                str(getattr(v, "units", "")),
                f"the coordinate {v.name}",
            )
            for axis, v in axes.items()
            if v.ndim == 1
        },
        scales={}
        if position is None
        else {"x": Scale(1.0, str(getattr(variables["position"], "units", "")), "its positions")},
        mask=_aligned(variables["mask"], dimensions) if has_mask else None,
        points=position,
    )
    if _holds_strings(file):
        stored = dataclasses.replace(stored, values=_Reopened(path, variables[name]))
        file.close()
    return stored


def _aligned(variable: Any, dimensions: tuple[str, ...]) -> np.ndarray:
    """With its axes in the order of these dimensions, if it has no others."""
    if not set(variable.dimensions) <= set(dimensions):
        return variable[:]
    return variable[:].transpose(np.argsort([dimensions.index(d) for d in variable.dimensions]))


def _holds_strings(group: Any) -> bool:
    own = any(variable.dtype is str for variable in group.variables.values())
    return own or any(map(_holds_strings, group.groups.values()))


class _Reopened:
    """Opens its file anew for each read, at the price of the cache of its chunks.

    HDF5 crashes if a file with strings is open twice and the earlier handle closes first, as one
    that is left to the garbage collector may.
    """

    def __init__(self, path: Place, variable: Any) -> None:
        self._path, self._name = path, variable.name
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        with open_netcdf(self._path) as file:
            return file[self._name][index]


class _Mapped:
    """Maps its file anew for each few rows, as mapped pages count as memory until released."""

    def __init__(self, path: Path) -> None:
        self._path = path
        values = self._open()
        self.shape, self.dtype = values.shape, values.dtype

    def _open(self) -> np.ndarray:
        return np.load(self._path, mmap_mode="r", allow_pickle=False)

    def __getitem__(self, index: Any) -> np.ndarray:
        if index is Ellipsis:
            return np.array(self._open())
        rows = range(self.shape[0])[index[0]]
        step = max(1, MAPPED_BYTES // (self.dtype.itemsize * math.prod(self.shape[1:])))
        parts = (rows[first : first + step] for first in range(0, max(1, len(rows)), step))
        return np.concatenate(
            [np.array(self._open()[(slice(p.start, p.stop, p.step), *index[1:])]) for p in parts]
        )


def read_npy(path: Path, var: str | None) -> Stored:
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
    try:
        return Stored(values=_Mapped(path))
    except ValueError as error:
        if "Python objects" not in str(error):
            raise
    raise InputError(f"{path}: {PICKLED}")


def read_npz(path: Path, var: str | None) -> Stored:
    arrays, pickled = {}, []
    with np.load(path, allow_pickle=False) as file:
        for name in file.files:
            try:
                arrays[name] = np.asarray(file[name])
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                pickled.append(name)
    if pickled and (var in pickled or not any(x.ndim for x in arrays.values())):
        raise InputError(f"{path}: {PICKLED}")
    return _with_notes(path, arrays, var, {})


def read_hdf5(path: Path, var: str | None) -> Stored:
    import h5py

    file, arrays = h5py.File(path, "r"), {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "fiub" and name[0] != "#":
            arrays[name] = item

    file.visititems(note)
    name = _choose(path, arrays, var and var.lstrip("/"))
    return _with_notes(path, arrays, name, dict(file.attrs) | dict(arrays[name].attrs))


class _Reversed:
    """A MATLAB array in HDF5, whose axes are stored last first."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape, self.dtype = dataset, dataset.shape[::-1], dataset.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self._dataset[index if index is Ellipsis else index[::-1]]).T


def read_mat(path: Path, var: str | None) -> Stored:
    import h5py

    def arrays_in(struct: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for name, value in struct.items():
            if isinstance(value, dict | h5py.Group) and not name.startswith("#"):
                yield from arrays_in(value, f"{prefix}{name}.")
            elif isinstance(value, h5py.Dataset) and value.dtype.kind in "fiub":
                yield prefix + name, _Reversed(value)
            elif isinstance(value, np.ndarray | float | int) and np.asarray(value).dtype != object:
                yield prefix + name, np.asarray(value)

    if h5py.is_hdf5(path):
        content = h5py.File(path, "r")
    else:
        import pymatreader

        with warnings.catch_warnings(action="ignore"):
            content = pymatreader.read_mat(str(path))
    return _with_notes(path, dict(arrays_in(content, "")), var, {})


def _with_notes(
    path: Path, arrays: Mapping[str, Any], var: str | None, attributes: Mapping[str, Any]
) -> Stored:
    """The movie, with the scales that numbers named dt, dx or fps beside it give."""
    singles = {name: x[...] for name, x in arrays.items() if math.prod(x.shape) == 1}
    notes = {
        name.lower().replace("/", ".").rpartition(".")[2]: float(np.ravel(x)[0])
        for name, x in {**attributes, **singles}.items()
        if np.size(x) == 1 and np.asarray(x).dtype.kind in "fiu" and 0 < np.ravel(x)[0] < np.inf
    }
    movies = {name: x for name, x in arrays.items() if name not in singles}
    stored = Stored(values=movies[_choose(path, movies, var)])
    rates = [notes[name] for name in RATE_NAMES if name in notes]
    if "dt" in notes:
        stored.scales["time"] = Scale(notes["dt"], "", "the number dt")
    elif rates:
        stored.scales["time"] = Scale(1000 / rates[0], "ms", "its rate")
    if "dx" in notes:
        stored.scales |= dict.fromkeys("zyx", Scale(notes["dx"], "", "the number dx"))
    return stored
