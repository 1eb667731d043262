"""netCDF files, on disk or in memory."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpcfit.atomic import replacing


@dataclass(eq=False)
class Memory:
    """A file that is on no disk. Messages call it by its `name`."""

    name: str
    content: bytes = field(default=b"", repr=False)
    suffix = ".nc"

    def __str__(self) -> str:
        return self.name


Place = Path | Memory


def open_netcdf(place: Place) -> Any:
    import netCDF4  # commands that only read a summary have no use for it

    if isinstance(place, Memory):
        return netCDF4.Dataset(place.name, memory=place.content)
    return netCDF4.Dataset(place)


@contextlib.contextmanager
def new_netcdf(place: Place) -> Iterator[Any]:
    """It takes its place only when it is whole."""
    import netCDF4

    if isinstance(place, Memory):
        file = netCDF4.Dataset(place.name, "w", memory=1)
        try:
            yield file
        finally:
            content = file.close()
        place.content = bytes(content)
        return
    try:
        with replacing(place) as partial, netCDF4.Dataset(partial, "w") as file:
            yield file
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        raise OSError(f"{place}: cannot write it ({error}); the disk may be full") from None
