"""Opens netCDF, NumPy and MATLAB movies. Nothing here unpickles."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hpcfit.errors import InputError, suggestion
from hpcfit.recordings.recording import Recording, Region

MIN_FRAMES = 4
MAX_CELLS = 2**30
TIME_NAMES = ("time", "t", "frame", "frames")
PICKLE_MAGIC = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))


@dataclass
class Stored:
    """An array in a file, and whatever the file says about it."""

    values: Any  # sliced lazily where the format allows
    time_axis: int = 0
    coordinates: dict[int, np.ndarray] = field(default_factory=dict)
    units: dict[int, str] = field(default_factory=dict)
    mask: np.ndarray | None = None


def open_recording(
    path: Path,
    var: str | None = None,
    dx: float | None = None,
    dt: float | None = None,
    time_axis: int | None = None,
) -> Recording:
    """`dx` and `dt` override what the file says, and are needed where it says nothing."""
    stored = open_array(path, var)
    full_shape = tuple(stored.values.shape)
    if not 1 <= len(full_shape) <= 4:
        raise InputError(f"{path}: a movie is (time[, z][, y][, x]), but this is {full_shape}")
    time = (stored.time_axis if time_axis is None else time_axis) % len(full_shape)
    space = [axis for axis, n in enumerate(full_shape) if axis != time and n != 1]
    frames, shape = full_shape[time], tuple(full_shape[axis] for axis in space)
    if 0 in full_shape:
        raise InputError(f"{path}: the movie is empty; its shape is {full_shape}")
    if frames < MIN_FRAMES:
        raise InputError(f"{path}: only {frames} frame(s); a fit needs at least {MIN_FRAMES}")
    if np.prod(shape, dtype=float) > MAX_CELLS:
        raise InputError(f"{path}: a frame of {shape} is past the limit of {MAX_CELLS:,} cells")

    def source(frames: slice, region: Region) -> np.ndarray:
        index = [slice(None)] * len(full_shape)
        for axis, part in zip([time, *space], [frames, *region], strict=True):
            index[axis] = part
        with _readable(path):
            values = np.ma.filled(stored.values[tuple(index)].astype(np.float32), np.nan)
        sizes = [values.shape[axis] for axis in [time, *space]]
        return np.moveaxis(values, time, 0).reshape(sizes)

    start, interval = _axis(path, stored.coordinates.get(time), dt, "frame interval", "--dt")
    axes = [_axis(path, stored.coordinates.get(a), dx, "pixel size", "--dx") for a in space]
    units = {"time": stored.units.get(time, "")} if dt is None else {}
    units |= {"length": stored.units.get(space[-1], "")} if dx is None and space else {}
    return Recording(
        name=str(path),
        source=source,
        frames=frames,
        shape=shape,
        dt=interval,
        spacing=tuple(step for _, step in axes),
        start=start,
        origin=tuple(first for first, _ in axes),
        mask=None if stored.mask is None else as_mask(path, stored.mask, shape),
        units={kind: unit for kind, unit in units.items() if unit},
    )


def open_array(path: Path, var: str | None = None) -> Stored:
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; name a {', '.join(READERS)} file")
    with _readable(path):
        with path.open("rb") as file:
            head = file.read(2)
        if not head:
            raise InputError(f"{path}: the file is empty")
        if head in PICKLE_MAGIC:
            raise InputError(f"{path}: a pickle, which could run code; save it with numpy.save")
        if path.suffix.lower() not in READERS:
            raise InputError(f"{path}: unknown file type; hpcfit reads {', '.join(READERS)}")
        stored = READERS[path.suffix.lower()](path, var)
    if np.dtype(stored.values.dtype).kind not in "fiub":
        raise InputError(f"{path}: it holds {stored.values.dtype} values, not real numbers")
    return stored


def as_mask(path: Path, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.nan_to_num(np.ma.filled(values[...], 0)).squeeze() != 0
    if mask.shape != shape:
        raise InputError(f"{path}: the mask is {mask.shape}, but the tissue is {shape}")
    if not mask.any():
        raise InputError(f"{path}: the mask holds no tissue; non-zero marks tissue")
    return mask


@contextlib.contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError:
        raise InputError(f"{path}: no permission to read it") from None
    except Exception as error:  # each format's library fails in its own way
        raise InputError(f"{path}: truncated or damaged ({error}); copy it again") from None


def _axis(
    path: Path, coordinate: np.ndarray | None, given: float | None, what: str, flag: str
) -> tuple[float, float]:
    """(first, step)."""
    if given is not None:
        return 0.0, given
    if coordinate is None:
        raise InputError(f"{path}: the file does not give its {what}; pass {flag}")
    step = float(coordinate[-1] - coordinate[0]) / (len(coordinate) - 1)
    if not (step and np.allclose(np.diff(coordinate), step, rtol=0.02, atol=0)):
        raise InputError(f"{path}: its {what} is not constant; resample it, or pass {flag}")
    if step < 0 and flag == "--dt":
        raise InputError(f"{path}: its time runs backwards; sort the frames by time")
    # Rounded to float32's digits, so that 0.03 is the same number however it was stored.
    return float(coordinate[0]), float(f"{abs(step):.7g}")


def _choose(path: Path, arrays: Mapping[str, Any], var: str | None) -> str:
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


def _read_netcdf(path: Path, var: str | None) -> Stored:
    file = netCDF4.Dataset(path)
    variables = file.variables
    if file.data_model.startswith("NETCDF3"):  # these read as zeros past their end
        needed = sum(v.size * v.dtype.itemsize for v in variables.values())
        if path.stat().st_size < needed:
            raise EOFError("it is shorter than its header says")
    arrays = {name: v for name, v in variables.items() if name not in file.dimensions}
    name = _choose(path, arrays, var)
    dimensions = variables[name].dimensions
    if "point" in dimensions:
        raise InputError(f"{path}: it is sampled at points, and only grids can be fitted")
    axes = {axis: variables[d] for axis, d in enumerate(dimensions) if d in variables}
    return Stored(
        variables[name],
        time_axis=next((i for i, d in enumerate(dimensions) if d.lower() in TIME_NAMES), 0),
        coordinates={axis: np.ma.filled(v[:].astype(float), np.nan) for axis, v in axes.items()},
        units={axis: str(getattr(v, "units", "")) for axis, v in axes.items()},
        mask=variables["mask"][:] if "mask" in variables and name != "mask" else None,
    )


def _read_npy(path: Path, var: str | None) -> Stored:
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
    try:
        return Stored(np.load(path, mmap_mode="r", allow_pickle=False))
    except ValueError as error:
        if "Python objects" not in str(error):
            raise
    raise InputError(f"{path}: pickled Python objects, which could run code; save a plain array")


def _read_mat(path: Path, var: str | None) -> Stored:
    import pymatreader  # brings in SciPy and h5py

    def arrays_in(struct: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, np.ndarray]]:
        for name, value in struct.items():
            if isinstance(value, dict):
                yield from arrays_in(value, f"{prefix}{name}.")
            elif isinstance(value, np.ndarray) and value.size > 1 and value.dtype != object:
                yield prefix + name, value

    with warnings.catch_warnings(action="ignore"):
        arrays = dict(arrays_in(pymatreader.read_mat(str(path)), ""))
    return Stored(arrays[_choose(path, arrays, var)])


READERS: dict[str, Callable[[Path, str | None], Stored]] = {
    ".nc": _read_netcdf,
    ".nc4": _read_netcdf,
    ".npy": _read_npy,
    ".mat": _read_mat,
}
