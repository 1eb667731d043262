"""TIFF stacks."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats import lazy
from hpcfit.io.formats.images import _grey
from hpcfit.io.formats.stored import Stored, camera_scales

MILLISECONDS = {"sec": 1e3, "s": 1e3, "ms": 1, "msec": 1, "us": 1e-3, "usec": 1e-3, "min": 6e4}
MILLIMETRES = {"mm": 1, "cm": 10, "um": 1e-3, "micron": 1e-3, "microns": 1e-3, "nm": 1e-6}


def read_tiff(path: Path, var: str | None) -> Stored:
    import tifffile

    file = tifffile.TiffFile(path)
    first, notes = file.pages.first, file.imagej_metadata or {}
    colour = first.axes.find("S")
    if sum(notes.get(axis, 1) > 1 for axis in ("channels", "slices", "frames")) > 1:
        raise InputError(f"{path}: it has several channels or slices; save the voltage's alone")
    count = max(len(file.pages), notes.get("images", 1))
    end = first.dataoffsets[0] + count * first.nbytes
    # Past 4 GB, ImageJ writes one page's tags and then the bare frames.
    bare = count > len(file.pages)
    if bare and (not first.is_contiguous or end > path.stat().st_size):
        raise EOFError("it is shorter than its header says")
    kind = np.dtype(first.dtype).newbyteorder(file.byteorder)

    def frame(index: int) -> np.ndarray:
        if bare:
            offset = first.dataoffsets[0] + index * first.nbytes
            return np.fromfile(path, kind, first.size, offset=offset).reshape(first.shape)
        return file.pages[index].asarray()

    # tifffile writes three or four frames as the planes of one colour image.
    if count == 1 and colour == 0:
        return Stored(values=frame(0), axes=("time", "y", "x"))
    shape = (count, first.imagelength, first.imagewidth)
    frames = lazy.frames(lambda wanted: (_grey(frame(i), colour) for i in wanted), shape)
    return Stored(
        values=frames,
        axes=("time", "y", "x"),
        scales=camera_scales(
            "its description",
            **dict(zip(("time", "y", "x"), _tiff_scales(file, notes), strict=True)),
        ),
    )


def _tiff_scales(file: Any, notes: dict[str, Any]) -> list[float]:
    """From ImageJ's or OME's description. Plain resolution tags are a printer's."""
    if file.is_ome:
        found = dict(
            re.findall(r'(\w+)="([^"]*)"', re.findall("<Pixels[^>]*", file.ome_metadata)[0])
        )
        interval = float(found.get("TimeIncrement", 0))
        scales = [interval * MILLISECONDS.get(_plain(found.get("TimeIncrementUnit", "s")), 0)]
        for name in ("PhysicalSizeY", "PhysicalSizeX"):
            unit = MILLIMETRES.get(_plain(found.get(f"{name}Unit", "um")), 0)
            scales.append(float(found.get(name, 0)) * unit)
        return scales
    interval = notes.get("finterval", 0) * MILLISECONDS.get(_plain(notes.get("tunit", "sec")), 0)
    unit = MILLIMETRES.get(_plain(notes.get("unit", "")), 0)
    pixel = [unit / max(density, 1e-30) for density in file.pages.first.resolution[::-1]]
    return [interval or 1000 / (notes.get("fps") or np.inf), *pixel]


def _plain(unit: str) -> str:
    return re.sub("\N{MICRO SIGN}|\N{GREEK SMALL LETTER MU}|\\\\u00B5", "u", str(unit))
