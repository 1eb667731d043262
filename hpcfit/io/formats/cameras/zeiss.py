"""Zeiss's CZI files, whose segments czifile parses."""

import functools
import math
import re
import struct
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats import lazy
from hpcfit.io.formats.cameras.microscopes import EXPORT, Bounded, library, stamps
from hpcfit.io.formats.stored import Coordinate, Scale, Stored, camera_scales, reading_cost

AXES = {"T": "time", "S": "position", "C": "channel", "Z": "z"}
SEGMENTS = (b"FILE", b"DIRECTORY", b"SUBBLOCK", b"METADATA", b"ATTDIR", b"ATTACH")
ZSTD, ZSTD_WITH_HEADER = 5, 6
ZSTD_RATIO = 2**16  # which it cannot reach
SPARSEST = 16  # cells of the movie for each that is stored
DIMENSIONS = "Metadata/Information/Image/Dimensions"
Segments = Callable[[int], Any]


class Block(NamedTuple):
    """One tile of a picture, or the same line at many times."""

    place: tuple[int, ...]  # along AXES
    corner: tuple[int, int]
    shape: tuple[int, int, int, int]  # time, y, x, colour
    dtype: np.dtype
    compression: int
    position: int


def read_czi(path: Path, var: str | None) -> Stored:
    """Scenes are positions. The tiles of a mosaic are joined, and what none covers is missing."""
    czifile = library(path, "czifile")
    file = Bounded(path, b"ZISRAWFILE", "a CZI file")
    segment = _segments(czifile, file)
    header = segment(0)
    blocks = _blocks(path, segment, header)

    @functools.lru_cache(1)
    def pixels(block: Block) -> np.ndarray:
        with file.lock:
            data = segment(block.position).data(raw=True)
        return _decoded(path, data, block)

    largest = max(blocks, key=lambda block: math.prod(block.shape))
    pixels(largest)  # proves the sizes before anything is allocated from them
    tiles = defaultdict(list)
    for block in blocks:
        for row in range(block.shape[0]):
            tiles[block.place[0] + row, *block.place[1:]].append(block)
    along = [sorted(set(numbers)) for numbers in zip(*tiles, strict=True)]
    counts, (corners, shape) = tuple(map(len, along)), _scenes(blocks)
    if math.prod(counts + shape) > SPARSEST * len(blocks) * math.prod(largest.shape[:3]):
        raise InputError(f"{path}: its tiles cover little of the movie that they span; {EXPORT}")
    colours = (3,) if any(block.shape[3] > 1 for block in blocks) else ()

    def plane(*index: int) -> np.ndarray:
        place = tuple(numbers[i] for numbers, i in zip(along, index, strict=True))
        picture = np.full((*shape, *(colours or (1,))), np.nan, np.float32)
        for block in tiles.get(place, ()):
            y, x = (a - b for a, b in zip(block.corner, corners[place[1]], strict=True))
            tile = pixels(block)[place[0] - block.place[0], ..., 2::-1]  # blue comes first
            picture[y : y + tile.shape[0], x : x + tile.shape[1]] = tile
        return picture if colours else picture[..., 0]

    text = segment(header.metadata_position).data() if header.metadata_position else ""
    metadata = ElementTree.fromstring(text.rstrip("\0") or "<none/>")
    firsts = {place[0]: tiles[place][0] for place in sorted(tiles, reverse=True)}
    times = _listed_times(segment, header, along[0]) or _own_times(segment, firsts, along[0])
    compressed = file.size / len(tiles) if largest.compression else 0
    values = math.prod(shape + colours)
    return Stored(
        values=lazy.planes(plane, counts, shape + colours),
        axes=(*AXES.values(), "y", "x", *("colour",) * len(colours)),
        scales=_scales(metadata),
        coordinates=times,
        numbers=np.array(along[0]) if along[0][-1] - along[0][0] >= counts[0] else None,
        labels={
            "position": _names(metadata, "S/Scenes/Scene", along[1]),
            "channel": _names(metadata, "Channels/Channel", along[2]),
        },
        cost=counts[3] * reading_cost(2 * values, compressed, math.ceil(len(blocks) / len(tiles))),
    )


def _segments(czifile: Any, file: Bounded) -> Segments:
    """Parses the one at a position. Python 3.11 has only czifile's older interface."""
    whole = czifile.CziFile(file)
    if hasattr(czifile, "CziSegment"):
        parse = functools.partial(czifile.CziSegment, whole)
    else:
        parse = functools.partial(czifile.Segment, whole._fh)

    def segment(position: int) -> Any:
        file.seek(position)
        kind, entries = struct.unpack("<16s16xi", file.read(36))
        if (kind := kind.rstrip(b"\0").removeprefix(b"ZISRAW")) not in SEGMENTS:
            raise ValueError(f"no segment begins at byte {position:,}")
        if kind == b"DIRECTORY":
            _check_directory(file, position + 160, entries)
        return parse(position).data()

    return segment


def _check_directory(file: Bounded, position: int, entries: int) -> None:
    """czifile allocates from each entry's count of dimensions before it reads them."""
    for _ in range(entries):
        file.seek(position + 28)
        position += 32 + 20 * int.from_bytes(file.read(4), "little")
        file.require(position)


def _blocks(path: Path, segment: Segments, header: Any) -> list[Block]:
    """Those at full resolution, in the order in which a mosaic's are laid over one another."""
    if not header.directory_position:
        raise InputError(f"{path}: it was never finished; open it in ZEN and save it again")
    entries = segment(header.directory_position).entries
    if header.file_part or any(entry.file_part for entry in entries):
        raise InputError(f"{path}: it is split over several files; save it as one in ZEN")
    found, others = [], defaultdict(set)
    for entry in entries:
        spans, dtype, samples = _spans(entry)
        start = {name: span[0] for name, span in spans.items()}
        size = {name: span[1] for name, span in spans.items()}
        if any(spans[name][1] != spans[name][2] for name in "YX"):
            continue  # a preview, from the pyramid
        shape = (size.pop("T", 1), size.pop("Y"), size.pop("X"), samples)
        if min(shape) < 1 or max(size.values(), default=1) > 1:
            raise ValueError("a block of it is not a picture")
        for name in start.keys() - {*AXES, *"YXM"}:
            others[name].add(start[name])
        place, corner = tuple(start.get(name, 0) for name in AXES), (start["Y"], start["X"])
        block = Block(place, corner, shape, dtype, int(entry.compression), entry.file_position)
        found.append((start.get("M", 0), block))
    if several := sorted(name for name, numbers in others.items() if len(numbers) > 1):
        raise InputError(
            f"{path}: it has several phases, views or blocks (dimension {several[0]!r}); "
            "process it in ZEN, or save a subset with one"
        )
    if not found:
        raise InputError(f"{path}: it holds no picture at full resolution; {EXPORT}")
    return [block for _, block in sorted(found, key=lambda pair: pair[0])]


def _spans(entry: Any) -> tuple[dict[str, tuple[int, int, int]], np.dtype, int]:
    """Each dimension's start, size and stored size; a sample's type; and the samples a pixel."""
    if hasattr(entry, "dimension_entries"):
        spans = {d.dimension: (d.start, d.size, d.stored_size) for d in entry.dimension_entries}
        dtype = np.dtype(entry.dtype)
        return spans, dtype.base, math.prod(dtype.shape)
    numbers = zip(entry.start, entry.shape, entry.stored_shape, strict=True)
    spans = dict(zip(entry.dims, numbers, strict=True))
    spans |= {"S": (max(entry.scene_index, 0), 1, 1), "M": (entry.mosaic_index, 1, 1)}
    return spans, entry.pixel_type.dtype, entry.pixel_type.samples


def _decoded(path: Path, data: bytes, block: Block) -> np.ndarray:
    """The older czifile knows no zstd, which is what ZEN now writes."""
    size = math.prod(block.shape) * block.dtype.itemsize
    if block.compression in (ZSTD, ZSTD_WITH_HEADER):
        import imagecodecs

        if size > ZSTD_RATIO * len(data):
            raise ValueError("a picture is larger than its data")
        head = data[: data[0]] if block.compression == ZSTD_WITH_HEADER else b""
        data = bytes(imagecodecs.zstd_decode(data[len(head) :], out=size))
        if len(head) == 3 and head[2] & 1 and block.dtype.itemsize == 2:  # low bytes, then high
            data = np.frombuffer(data, np.uint8).reshape(2, -1).T.tobytes()
    elif block.compression and len(data) != size:  # some are plain, whatever they declare
        raise InputError(
            f"{path}: its compression is JPEG XR or another that hpcfit does not read; "
            "save it in ZEN uncompressed, or with zstd"
        )
    if len(data) < size:
        raise ValueError("a picture is larger than its data")
    return np.frombuffer(data, block.dtype, math.prod(block.shape)).reshape(block.shape)


def _scenes(blocks: list[Block]) -> tuple[dict[int, list[int]], tuple[int, ...]]:
    """Where on the stage each begins, and a shape that holds any."""
    boxes: dict[int, set[tuple[int, int]]] = defaultdict(set)
    for block in blocks:
        (y, x), (_, height, width, _) = block.corner, block.shape
        boxes[block.place[1]] |= {(y, x), (y + height, x + width)}
    points = {scene: np.array(list(corners)) for scene, corners in boxes.items()}
    shape = np.max([np.ptp(corners, axis=0) for corners in points.values()], axis=0)
    return {scene: p.min(axis=0).tolist() for scene, p in points.items()}, tuple(shape.tolist())


def _listed_times(segment: Segments, header: Any, frames: list[int]) -> dict[int, Coordinate]:
    """A list of another length counts layers too, or belongs to the movie this was cut from."""
    position = header.attachment_directory_position
    for entry in segment(position).entries if position else ():
        if entry.name == "TimeStamps":
            data = segment(entry.file_position).data(raw=True)
            seconds = np.frombuffer(data, "<f8", int.from_bytes(data[4:8], "little"), offset=8)
            if len(seconds) == frames[-1] - frames[0] + 1:
                with np.errstate(all="ignore"):
                    times = 1e3 * seconds[np.subtract(frames, frames[0])]
                return stamps(0, times, "its list of time stamps")
    return {}


def _own_times(
    segment: Segments, blocks: dict[int, Block], frames: list[int]
) -> dict[int, Coordinate]:
    dates = []
    for block in map(blocks.__getitem__, frames):
        subblock = segment(block.position)
        # The newer czifile gives text by default, and the older only if asked.
        text = subblock.metadata() if hasattr(subblock, "segment") else subblock.metadata(raw=True)
        date = re.search(r"<AcquisitionTime>(\d{4}-[\d-]+T[\d:.]+)", text)
        if not date or block.shape[0] > 1:
            return {}
        dates.append(np.datetime64(date[1], "ns"))
    times = (np.array(dates) - dates[0]) / np.timedelta64(1, "ms")
    return stamps(0, times, "the frames' acquisition times")


def _scales(metadata: ElementTree.Element) -> dict[str, Scale]:
    """The file's are in metres and seconds. Uncalibrated pixels are given as 0, 1 um or 1 m."""
    where = "Metadata/Scaling/Items/Distance[@Id='{}']/Value"
    metres = {axis: float(metadata.findtext(where.format(axis.upper())) or 0) for axis in "zyx"}
    steps = {a: 1e3 * m for a, m in metres.items() if m < 1 and (a == "z" or m != 1e-6)}
    seconds = float(metadata.findtext(f"{DIMENSIONS}/T/Positions/Interval/Increment") or 0)
    interval = camera_scales("its time increment", time=1e3 * seconds)
    return camera_scales("its scaling", **steps) | interval


def _names(metadata: ElementTree.Element, where: str, numbers: list[int]) -> tuple[str, ...]:
    found = enumerate(metadata.iterfind(f"{DIMENSIONS}/{where}"))
    names = {item.get("Index", str(index)): item.get("Name", "") for index, item in found}
    return tuple(names.get(str(number), "") for number in numbers)
