"""From a path to a recording: its format, its time axis and its scales."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.geometry.view import Region
from hpcfit.io.netcdf import Memory, Place
from hpcfit.io.readers import arrays, cameras, images
from hpcfit.io.readers.electrodes import read_electrodes
from hpcfit.io.readers.stored import Stored
from hpcfit.measurements.recording import Recording

MIN_FRAMES = 4
MAX_CELLS = 2**30
PICKLE_MAGIC = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))
READERS: dict[str, Callable[[Path, str | None], Stored]] = {
    **dict.fromkeys((".nc", ".nc4"), arrays.read_netcdf),
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".mat": arrays.read_mat,
    **dict.fromkeys((".h5", ".hdf5"), arrays.read_hdf5),
    **dict.fromkeys((".tif", ".tiff"), images.read_tiff),
    **dict.fromkeys((".mp4", ".mov", ".avi", ".gif"), images.read_video),
    **dict.fromkeys((".gsd", ".gsh"), cameras.read_gsd),
    ".rsh": cameras.read_rsh,
    ".dat": cameras.read_multirecorder,
    **dict.fromkeys((".csv", ".tsv"), read_electrodes),
}


def open_recording(
    origin: Place | np.ndarray,
    var: str | None = None,
    dx: float | None = None,
    dt: float | None = None,
    time_axis: int | None = None,
    upright: bool = True,
) -> Recording:
    """`dx` and `dt` override what the file says, and are needed where it says nothing.

    A file of points gives a (time, point) recording with `points`, which is not yet a tissue.
    If `upright`, axes named z, y and x are put in that order, and coordinates are made to ascend.
    Otherwise the axes stay as they lie, and each is taken to rise from its first cell.
    """
    path, stored = _opened(origin, var)
    full_shape = tuple(stored.values.shape)
    if not 1 <= len(full_shape) <= 4:
        raise InputError(f"{path}: a movie is (time[, z][, y][, x]), but this is {full_shape}")
    time = (_time_axis(path, stored) if time_axis is None else time_axis) % len(full_shape)
    space = [axis for axis, n in enumerate(full_shape) if axis != time and n != 1]
    order = _named_order(stored, space) if upright else tuple(range(len(space)))
    stored_shape, space = tuple(full_shape[axis] for axis in space), [space[i] for i in order]
    frames, shape = full_shape[time], tuple(full_shape[axis] for axis in space)
    if 0 in full_shape:
        raise InputError(f"{path}: the movie is empty; its shape is {full_shape}")
    if frames < MIN_FRAMES:
        raise InputError(f"{path}: only {frames} frame(s); a fit needs at least {MIN_FRAMES}")
    if np.prod(shape, dtype=float) > MAX_CELLS:
        raise InputError(f"{path}: a frame of {shape} is past the limit of {MAX_CELLS:,} cells")
    _check_points(path, stored.position, shape)

    interval, time_unit = stored.interval or (None, stored.units.get(time, ""))
    numbers = np.arange(frames)
    if dt is None and time in stored.coordinates:
        numbers = _frame_numbers(stored.coordinates[time])
    times = stored.coordinates.get(time)
    start, interval = _axis(path, times, dt or interval, "frame interval", "--dt", numbers)

    def source(wanted: slice, region: Region) -> np.ndarray:
        rows = slice(*np.searchsorted(numbers, [wanted.start, wanted.stop]).tolist())
        index = [slice(None)] * len(full_shape)
        for axis, part in zip([time, *space], [rows, *region], strict=True):
            index[axis] = part
        with _readable(path):
            values = np.ma.filled(
                stored.values[tuple(index)].astype(np.float32, copy=False), np.nan
            )
        kept = [time, *space]
        values = np.moveaxis(values, kept, range(len(kept))).reshape(np.take(values.shape, kept))
        if len(values) >= wanted.stop - wanted.start:
            return values
        with_gaps = np.full((wanted.stop - wanted.start, *values.shape[1:]), np.nan, np.float32)
        with_gaps[numbers[rows] - wanted.start] = values
        return with_gaps

    pixel = 1.0 if stored.position is not None else dx or stored.pixel
    axes = [_axis(path, stored.coordinates.get(a), pixel, "pixel size", "--dx") for a in space]
    units = {"time": time_unit} if dt is None else {}
    if space and (dx is None or stored.position is not None):
        units["length"] = stored.units.get(space[-1], "")
    mask = None if stored.mask is None else as_mask(path, stored.mask, stored_shape)
    recording = Recording(
        name=str(path),
        source=source,
        frames=int(numbers[-1]) + 1,
        shape=shape,
        dt=interval,
        spacing=tuple(abs(step) for _, step in axes),
        start=start,
        origin=tuple(first for first, _ in axes),
        mask=None if mask is None else mask.transpose(order),
        stored_axes=() if order == tuple(sorted(order)) else order,
        units={kind: unit for kind, unit in units.items() if unit},
        points=stored.position,
    )
    descending = tuple(a - len(axes) for a, (_, step) in enumerate(axes) if step < 0 and upright)
    return recording.mirrored(descending) if descending else recording


def _opened(origin: Place | np.ndarray, var: str | None) -> tuple[Path, Stored]:
    """Also returns a name for messages."""
    if isinstance(origin, Path):
        return origin, open_array(origin, var)
    if isinstance(origin, Memory):
        return Path(origin.name), arrays.read_netcdf(origin, var)
    return Path("the array"), Stored(origin, time_axis=None)


def open_array(path: Path, var: str | None = None) -> Stored:
    if not path.exists():
        raise InputError(f"{path}: no such file")
    with _readable(path):
        stored = images.read_folder(path, var) if path.is_dir() else _reader(path)(path, var)
    if np.dtype(stored.values.dtype).kind not in "fiub":
        raise InputError(f"{path}: it holds {stored.values.dtype} values, not real numbers")
    return stored


def _reader(path: Path) -> Callable[[Path, str | None], Stored]:
    with path.open("rb") as file:
        head = file.read(2)
    if not head:
        raise InputError(f"{path}: the file is empty")
    if head in PICKLE_MAGIC:
        raise InputError(f"{path}: a pickle, which could run code; save it with numpy.save")
    if path.suffix.lower() not in READERS:
        known = ", ".join(READERS)
        raise InputError(f"{path}: unknown file type; hpcfit reads {known} and folders of images")
    return READERS[path.suffix.lower()]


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


def _time_axis(path: Path, stored: Stored) -> int:
    """Where the format does not say: NumPy users put time first, and MATLAB users at either end."""
    if stored.time_axis is not None or len(stored.values.shape) != 3:
        return stored.time_axis or 0
    first, middle, last = stored.values.shape
    if first == middle and last > 4 * first:
        return -1
    if path.suffix.lower() != ".mat" or min(first, middle, last) == 1:
        return 0
    if first != last and middle in (first, last):
        return 0 if middle == last else -1
    if first >= max(middle, last) or last >= 2 * max(first, middle):
        return 0 if first >= last else -1
    raise InputError(
        f"{path}: either end of {first, middle, last} could be time; "
        "pass --time-axis 0 or --time-axis -1"
    )


def _named_order(stored: Stored, space: list[int]) -> tuple[int, ...]:
    """The indices that put `space` in the order z, y, x, if those are its names."""
    names = [stored.names[axis].lower() if stored.names else "" for axis in space]
    ranks = ["zyx".index(name) for name in names] if set(names) <= set("zyx") else [0] * len(space)
    return tuple(sorted(range(len(space)), key=ranks.__getitem__))


def _check_points(path: Path, position: np.ndarray | None, shape: tuple[int, ...]) -> None:
    if position is None:
        return
    if position.ndim != 2 or position.shape[:1] != shape or not 1 <= position.shape[1] <= 3:
        raise InputError(f"{path}: it needs v(time, point) and position(point, xyz), of 2 or more")
    if not np.isfinite(position).all():
        raise InputError(f"{path}: a point's position is missing")


def _frame_numbers(times: np.ndarray) -> np.ndarray:
    """Where each frame falls on an even clock, from which up to half may have been dropped."""
    gaps = np.diff(times)
    if not (gaps > 0).all():
        return np.arange(len(times))
    numbers = np.cumsum(np.rint(gaps / np.quantile(gaps, 0.3, method="lower")))
    if numbers[-1] > 2 * len(times) or (np.diff(numbers, prepend=0) < 1).any():
        return np.arange(len(times))
    return np.append(0, numbers).astype(int)


def _axis(
    path: Path,
    coordinate: np.ndarray | None,
    given: float | None,
    what: str,
    flag: str,
    numbers: np.ndarray | None = None,
) -> tuple[float, float]:
    """(first, step)."""
    if given is not None:
        return 0.0, given
    if coordinate is None:
        raise InputError(f"{path}: it does not give its {what}; pass {flag}")
    numbers = np.arange(len(coordinate)) if numbers is None else numbers
    step = float(coordinate[-1] - coordinate[0]) / numbers[-1]
    if not (step and np.allclose(np.diff(coordinate) / np.diff(numbers), step, rtol=0.02, atol=0)):
        raise InputError(f"{path}: its {what} is not constant; resample it, or pass {flag}")
    if step < 0 and flag == "--dt":
        raise InputError(f"{path}: its time runs backwards; sort the frames by time")
    # Rounded to float32's digits, so that 0.03 is the same number however it was stored.
    return float(coordinate[0]), float(f"{step:.7g}")
