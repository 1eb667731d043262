"""Nikon's ND2 files, through the nd2 library."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats import lazy
from hpcfit.io.formats.cameras.microscopes import EXPORT, Bounded, library, stamps
from hpcfit.io.formats.stored import Scale, Stored, camera_scales, reading_cost

MAGIC = bytes.fromhex("dacebe0a")
LAST_WORDS = b"ND2 CHUNK MAP SIGNATURE 0000001!"
FRAME, TIMES = b"ImageDataSeq|", b"CustomData|AcqTimesCache!"
TIME_AXIS = 2  # among the meanings of a picture's axis
LOOPS = {"TimeLoop": "time", "NETimeLoop": "time", "XYPosLoop": "position", "ZStackLoop": "z"}


def read_nd2(path: Path, var: str | None) -> Stored:
    """One frame holds every channel, and the frames run through nested loops."""
    nd2 = library(path, "nd2")
    file = Bounded(path, MAGIC, "an ND2 file of NIS-Elements 3 or later")
    file.seek(max(file.size - 40, 0))
    if file.read(len(LAST_WORDS)) != LAST_WORDS:
        raise EOFError("the index at its end is missing")
    movie = nd2.ND2File(file)
    # Only its inner reader tells a frame that was never taken from a black one.
    chunks, form = movie._rdr.chunkmap, movie.attributes
    taken = {int(name[len(FRAME) : -1]) for name in chunks if name.startswith(FRAME)}
    if not taken or max(taken) >= 2 * len(taken):
        raise ValueError("most of its frames are missing")
    if form.compressionType == "lossy":
        raise InputError(f"{path}: its compression is Nikon's lossy one; {EXPORT}")
    if form.widthBytes < form.widthPx * form.componentCount * movie.dtype.itemsize:
        raise ValueError("its rows are too short for their pixels")
    if not form.compressionType:
        file.require(len(taken) * form.heightPx * form.widthBytes)
    loops = {_name(loop, movie.experiment): loop for loop in movie.experiment if loop.count > 1}
    if len(loops) < sum(loop.count > 1 for loop in movie.experiment):
        raise InputError(f"{path}: it nests two loops of one kind; {EXPORT}")
    counts, notes = _counts({name: loop.count for name, loop in loops.items()}, max(taken) + 1)
    colours = (3,) if movie.is_rgb else ()
    channels = form.channelCount if colours else form.componentCount
    shape = (form.heightPx, form.widthPx, *colours)

    def plane(*place: int) -> np.ndarray:
        if (index := int(np.ravel_multi_index(place[:-1], (*counts.values(),)))) not in taken:
            return np.full(shape, np.nan, np.float32)
        with file.lock:
            frame = movie.read_frame(index)
        if colours:  # stored as blue, green, red
            return frame.reshape(channels, *shape[:2], -1)[place[-1], ..., 2::-1]
        if form.channelCount < channels:  # the planes have several components each
            frame = frame.reshape(form.channelCount, *shape, -1).transpose(0, 3, 1, 2)
        return frame.reshape(channels, *shape)[place[-1]]

    movie.read_frame(min(taken))  # proves the size of a frame before any is allocated
    time = list(counts).index("time")
    times = stamps(time, _times(movie, counts), "the frames' time stamps")
    names, spacing = _optics(path, movie, loops.get("z"))
    points = getattr(getattr(loops.get("position"), "parameters", None), "points", ())
    positions = tuple(point.name or "" for point in points[: counts.get("position")])
    compressed = file.size / len(taken) if form.compressionType else 0
    values = form.heightPx * form.widthPx * form.componentCount
    return Stored(
        values=lazy.planes(plane, (*counts.values(), channels), shape),
        axes=(*counts, "channel", "y", "x", *("colour",) * len(colours)),
        scales=spacing | camera_scales("its time loop", time=_period(loops.get("time"), times)),
        coordinates=times,
        labels={"channel": names, "position": positions},
        notes=notes,
        cost=counts.get("z", 1) * reading_cost(values, compressed, headers=1),
    )


def _name(loop: Any, loops: list[Any]) -> str:
    """A macro's own loop is time, unless there is another."""
    is_timed = any(LOOPS.get(other.type) == "time" and other.count > 1 for other in loops)
    return LOOPS.get(loop.type, "position" if is_timed else "time")


def _counts(planned: dict[str, int], frames: int) -> tuple[dict[str, int], tuple[str, ...]]:
    """The loops keep the lengths that were asked for, even if the experiment was stopped."""
    expected = math.prod(planned.values())
    if "time" not in planned:  # as in bleaching and stimulation experiments
        planned = {"time": max(frames // expected, 1), **planned}
        expected *= planned["time"]
    counts = dict(planned)
    for name in planned:
        inner = math.prod(counts.values()) // counts[name]
        counts[name] = min(max(frames // inner, 1), planned[name])
    note = f"it holds {frames:,} pictures, where its experiment planned {expected:,}"
    return counts, (note,) * (frames != expected)


def _times(movie: Any, counts: dict[str, int]) -> np.ndarray:
    """Those of the first position and layer. frame_metadata is far too slow for a movie."""
    times = np.frombuffer(movie._rdr._load_chunk(TIMES) if TIMES in movie._rdr.chunkmap else b"")
    if len(times) < (frames := math.prod(counts.values())):
        return np.empty(0)
    first = tuple(slice(None) if name == "time" else 0 for name in counts)
    return times[:frames].reshape(*counts.values())[first]


def _period(loop: Any, times: dict) -> float | None:
    """What was asked for is zero for "no delay", and may be shorter than the camera can do."""
    if loop is None or loop.type not in LOOPS:
        return None
    phases = getattr(loop.parameters, "periods", [loop.parameters])
    periods = {(not times and phase.periodDiff.avg) or phase.periodMs for phase in phases}
    return periods.pop() if len(periods) == 1 else None


def _optics(path: Path, movie: Any, layers: Any) -> tuple[tuple[str, ...], dict[str, Scale]]:
    """The channels' names, and the spacing.

    The library's own summary trips over unusual filters, and allocates from unchecked counts.
    """
    picture = movie._rdr._cached_raw_metadata()
    if TIME_AXIS in (picture.get("ePictureXAxis"), picture.get("ePictureYAxis")):
        raise InputError(f"{path}: it is a line scan, whose rows are times; {EXPORT}")
    planes = picture.get("sPicturePlanes", {})
    channels = (planes.get("sPlaneNew") or planes.get("sPlane", {})).values()
    um = picture.get("dCalibration", 1) if picture.get("bCalibrated") else 1
    pixel = None if um == 1 else um / 1e3  # 1 um stands in for a missing calibration
    depth = abs(layers.parameters.stepUm) / 1e3 if layers else None
    names = tuple(str(channel.get("sDescription", "")) for channel in channels)
    return names, camera_scales("its calibration", z=depth, y=pixel, x=pixel)
