"""Andor's SIF files, whose header sif_parser reads."""

import math
import re
from pathlib import Path

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats import lazy
from hpcfit.io.formats.cameras.microscopes import EXPORT, Bounded, library, stamps
from hpcfit.io.formats.stored import Stored, camera_scales, reading_cost

MAGIC = b"Andor Technology Multi-Channel File\n"
LONGEST_LINE = 2**16
MOST_READS = 10**5


class _Header(Bounded):
    """sif_parser seeks the end of a word byte by byte, through gigabytes if it must."""

    reads = 0

    def read(self, size: int | None = -1) -> bytes:
        self.reads += 1
        if self.reads > MOST_READS:
            raise ValueError("its header does not end")
        return super().read(size)

    def readline(self, size: int | None = -1) -> bytes:
        self.require(self.tell() + 1)
        return self.file.readline(LONGEST_LINE)


def read_sif(path: Path, var: str | None) -> Stored:
    """The file's pixel size is the sensor's, which says nothing of the tissue's."""
    parser = library(path, "sif_parser")
    with _Header(path, MAGIC, "an Andor SIF file") as file:
        # np_open would allocate or map the whole movie.
        _, (width, height), count, info = parser.sif_open._open(file)
        pixels, start = width * height, _first_frame(file, info["offset"], count)
        if min(width, height, count) < 1 or pixels != info["ImageLength"]:
            raise InputError(
                f"{path}: its {count} frames of {info['ImageLength']} pixels do not fit their area "
                f"of {height} by {width}; if the camera read tracks of unequal size, {EXPORT}"
            )
        file.require(start + 4 * pixels * count)

    def frame(index: int) -> np.ndarray:
        values = np.fromfile(path, "<f4", pixels, offset=start + 4 * pixels * index)
        return values.reshape(height, width)

    microseconds = np.array([info[f"timestamp_of_{index}"] for index in range(count)], float)
    times = stamps(0, microseconds / 1e3, "the frames' time stamps")
    cycle, other = 1e3 * info["CycleTime"], 1e3 * info["StackCycleTime"]
    is_clear = times or not (cycle and other) or math.isclose(cycle, other, rel_tol=0.01)
    doubt = f"it gives cycle times of {cycle:.6g} and {other:.6g} ms; for the second, pass --dt"
    return Stored(
        values=lazy.planes(frame, (count,), (height, width)),
        axes=("time", "y", "x"),
        scales=camera_scales("its kinetic cycle time", time=cycle or other),
        coordinates=times,
        warnings=() if is_clear else (doubt,),
        cost=reading_cost(pixels, headers=1),
    )


def _first_frame(file: _Header, offset: int, count: int) -> int:
    """A "1" announces a second list of stamps, which sif_parser skips in only one version."""
    file.seek(offset)
    if file.readline() != b"1\n" or not re.fullmatch(rb" *\d+\n", file.readline()):
        return offset
    for _ in range(count - 1):
        file.readline()
    return file.tell()
