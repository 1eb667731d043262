"""Writes recordings as netCDF4, a few frames at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np

from hpcfit.atomic import replacing
from hpcfit.recordings.recording import FieldOfView

FORMAT_VERSION = 1


@contextlib.contextmanager
def new_recording(
    path: Path, view: FieldOfView, times: np.ndarray, fields: list[str]
) -> Iterator[netCDF4.Dataset]:
    """An open file with coordinates and empty (time, *space) variables, for the caller to fill."""
    with _named_failures(path), replacing(path) as partial, netCDF4.Dataset(partial, "w") as file:
        file.format_version = FORMAT_VERSION
        for name, values in {"time": times, **view.coordinates}.items():
            file.createDimension(name, len(values))
            coordinate = file.createVariable(name, "f8", name)
            coordinate[:] = values
            if unit := view.units.get("time" if name == "time" else "length"):
                coordinate.units = unit
        space = tuple(view.coordinates)
        for name in fields:
            file.createVariable(name, "f4", ("time", *space), fill_value=False)
        if view.mask is not None:
            mask = file.createVariable("mask", "u1", space)
            mask.long_name = "1 where there is tissue"
            mask[:] = view.mask
        yield file


@contextlib.contextmanager
def _named_failures(path: Path) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        raise OSError(f"{path}: cannot write it ({error}); the disk may be full") from None
