"""Writes recordings as netCDF4, a few frames at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hpcfit.errors import InputError
from hpcfit.geometry.view import FieldOfView
from hpcfit.io.netcdf import Place, new_netcdf
from hpcfit.io.particle_files import write_cloud

FORMAT_VERSION = 1


@contextlib.contextmanager
def new_recording(
    path: Place, view: FieldOfView, times: np.ndarray, fields: list[str]
) -> Iterator[netCDF4.Dataset]:
    """An open file with coordinates and empty (time, *space) variables, for the caller to fill."""
    with new_netcdf(path) as file:
        file.format_version = FORMAT_VERSION
        _add_coordinate(file, "time", times, view.units.get("time"))
        space = add_view(file, view)
        for name in fields:
            file.createVariable(name, "f4", ("time", *space), fill_value=False)
        yield file


def check_output(out: Path) -> None:
    if out.is_dir() or out.suffix.lower() not in (".nc", ".nc4"):
        raise InputError(f"{out}: --out should name a .nc file")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot write here: {error.strerror}") from None


def add_view(file: Any, view: FieldOfView) -> tuple[str, ...]:
    """Describes the tissue in a file or a group, and returns its dimensions."""
    if view.cloud:
        write_cloud(file, view.cloud)
        return ("point",)
    for axis, (name, values) in enumerate(view.coordinates.items(), -len(view.shape)):
        stored = values[::-1] if axis in view.descending else values
        _add_coordinate(file, name, stored, view.units.get("length"))
    if view.mask is not None:
        mask = file.createVariable("mask", "u1", tuple(view.coordinates))
        mask.long_name = "1 where there is tissue"
        mask[:] = np.flip(view.mask, view.descending)
    return tuple(view.coordinates)


def _add_coordinate(file: Any, name: str, values: np.ndarray, unit: str | None) -> None:
    file.createDimension(name, len(values))
    coordinate = file.createVariable(name, "f8", name)
    coordinate[:] = values
    if unit:
        coordinate.units = unit
