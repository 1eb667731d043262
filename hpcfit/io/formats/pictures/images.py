"""Single pictures: a PNG, JPEG or BMP file, or a page of a TIFF."""

import contextlib
import functools
import io
import json
import logging
import math
import re
import struct
import threading
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats.stored import reading_cost

TIFFS = (".tif", ".tiff", ".btf", ".tf8", ".stk")
OPEN_FILES = 16
SUBFILE, WIDTH, LENGTH, METAMORPH_PLANES, MICRO_MANAGER = 254, 256, 257, 33629, 51123
NEEDED_TAGS = (258, 270, 273, 279, 282, 283, 320, 324, 325, 339)  # layout, description and scale
INDEX_MAP_POINTER, INDEX_MAP = 54773648, 3453623


class Picture:
    """A file of one picture. `read` gives (y, x), or (y, x, sample) without alpha."""

    count = 1

    def __init__(self, path: Path) -> None:
        self.path, self.size = path, path.stat().st_size

    def read(self, index: int) -> np.ndarray:
        from PIL import Image

        if self.size < 8:
            raise EOFError("it has no header")
        data = self.path.read_bytes()  # from a file, Pillow allocates whatever a chunk claims
        with Image.open(io.BytesIO(data)) as image:
            _check_room(image.width * image.height, self.size)
            if image.format == "PNG" and re.match("(RGBA?|LA);16", str(image.tile[0][3])):
                import imagecodecs  # Pillow would keep 8 of the 16 bits

                values = imagecodecs.png_decode(data)
                return values[..., :3] if values.shape[-1] > 2 else values[..., 0]
            if image.mode == "P":
                return _coloured(np.asarray(image), np.reshape(image.getpalette() or [], (-1, 3)))
            if image.mode == "LA":
                return np.asarray(image)[..., 0]
            return np.asarray(image.convert("RGB") if len(image.getbands()) > 1 else image)

    def cost(self, values: int, frames_a_file: float) -> float:
        return reading_cost(3 * values, self.size * (self.path.suffix.lower() != ".bmp"), 1)


class Tiff(Picture):
    """tifffile decodes the pages. They are found here, since it forgives a chain that is cut."""

    def __init__(self, path: Path) -> None:
        import tifffile

        super().__init__(path)
        self._lock, self._raw = threading.Lock(), path.open("rb", buffering=0)
        weakref.finalize(self, self._raw.close)
        head = self.bytes(0, 16)
        if not head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
            raise ValueError("it does not start as a TIFF does")
        self.order, is_big = "<" if head[:2] == b"II" else ">", b"+" in head[:4]
        layouts = ("Q", "HHQ8s", "Q") if is_big else ("H", "HHI4s", "I")
        self._count, self._entry, self._pointer = (struct.Struct(self.order + x) for x in layouts)
        self._start = self._pointer.unpack_from(head, self._pointer.size)[0]
        self._check_tags(self._start)
        with _quietly():
            # These dialects would have it read every page at once.
            self.file = tifffile.TiffFile(path, is_lsm=False, is_scanimage=False)
            weakref.finalize(self, self.file.close)
            self.first: Any = self.file.pages.first
            self.imagej: dict[str, Any] = self.file.imagej_metadata or {}
        self.index_map = self._index_map(head)

    def bytes(self, offset: int, count: int) -> bytes:
        if offset + count > self.size:
            raise EOFError(f"it has {self.size:,} bytes, and refers to byte {offset + count:,}")
        self._raw.seek(offset)
        return self._raw.read(count)

    @functools.cached_property
    def chain(self) -> dict[int, tuple[int, ...]]:
        """By each page's offset: its width, its length, and whether it is a thumbnail."""
        if len(self.index_map):
            return dict.fromkeys(self.index_map[:, 4].tolist(), (0, 0, 0))
        found: dict[int, tuple[int, ...]] = {}
        offset, size_of = self._start, functools.cache(self._size)
        while offset:
            if offset in found:
                raise ValueError("its pages form a loop")
            entries, following = self._directory(offset)
            found[offset], offset = size_of(entries[: 4 * self._entry.size]), following
        return found

    @functools.cached_property
    def offsets(self) -> list[int]:
        offsets = list(self.chain)
        self._check_tags(offsets[-1])
        with _quietly():
            self._page(offsets[-1])
        return offsets

    @functools.cached_property
    def shaped(self) -> dict[str, Any]:
        """The "shape" of the array that tifffile was given, and perhaps its "axes"."""
        with contextlib.suppress(ValueError):
            return json.loads(self.first.shaped_description or "{}")
        return {}

    @functools.cached_property
    def count(self) -> int:  # type: ignore[override]
        """MetaMorph, and ImageJ past 4 GB, write one page's tags and then the bare frames."""
        first = self.first
        if len(self.offsets) > 1 or first.is_ome or not first.is_contiguous:
            return len(self.offsets)
        if self.size < first.dataoffsets[0] + 2 * first.nbytes:
            return 1  # a frame that was split off a stack may keep the stack's description
        self.bytes(first.dataoffsets[0] + self.listed * first.nbytes, 0)
        return max(self.listed, 1)

    @property
    def listed(self) -> int:
        """How many pictures its first page speaks of, or 0."""
        if planes := self.first.tags.get(METAMORPH_PLANES):
            return planes.count
        values = math.prod(self.shaped.get("shape", ()))
        return int(self.imagej.get("images") or values // self.first.size)

    def samples(self, index: int) -> tuple[Any, np.ndarray]:
        """The page, and its values as they are stored."""
        with self._lock, _quietly():
            if index >= self.count:
                raise EOFError(f"it has only {self.count} pages")
            if self.count == len(self.offsets):
                page = self._page(self.offsets[index])
                return page, page.asarray(maxworkers=1)
            page = self.first
            data = self.bytes(page.dataoffsets[0] + index * page.nbytes, page.nbytes)
            return page, np.frombuffer(data, self.order + page.dtype.char).reshape(page.shape)

    def read(self, index: int) -> np.ndarray:
        page, values = self.samples(index)
        if page.photometric == 3 and values.dtype == np.uint8 and not self.imagej:
            palette = page.colormap.T
            return _coloured(values, palette >> 8 if palette.max() > 255 else palette)
        if values.ndim == 2:
            return values
        values = np.moveaxis(values, 0, -1) if page.axes[-1] == "X" else values
        if page.photometric in (2, 6):  # RGB, and JPEG's YCbCr
            return values[..., :3]
        return values[..., 0] if values.shape[-1] == 2 and any(page.extrasamples) else values

    def cost(self, values: int, frames_a_file: float) -> float:
        first, opening = self.first, reading_cost(len(self.first.description), headers=5)
        if first.is_contiguous:
            return reading_cost(values, headers=1) + opening / frames_a_file
        packed = self.size / self.count * (first.compression != 1)
        headers = 1 + len(first.dataoffsets) // 16
        return reading_cost(3 * values, packed, headers) + opening / frames_a_file

    def micro_manager_text(self, index: int) -> str:
        """The JSON that Micro-Manager keeps with each picture."""
        entries = self._directory(self.offsets[min(index, len(self.offsets) - 1)])[0]
        for code, _, count, value in self._entry.iter_unpack(entries):
            if code == MICRO_MANAGER and count > len(value):
                return self.bytes(self._pointer.unpack(value)[0], count).decode("latin-1")
        return str(self.imagej.get("Info", "")) if self.count == 1 else ""

    def _directory(self, offset: int) -> tuple[Any, int]:
        """A page's tags, and the next page's offset."""
        (count,) = self._count.unpack(self.bytes(offset, self._count.size))
        if not count:
            raise EOFError(f"the page at byte {offset:,} was never written")
        end = count * self._entry.size
        data = self.bytes(offset + self._count.size, end + self._pointer.size)
        return data[:end], self._pointer.unpack_from(data, end)[0]

    def _size(self, entries: Any) -> tuple[int, ...]:
        tags = {
            code: struct.unpack_from(self.order + {3: "H", 16: "Q"}.get(kind, "I"), value)[0]
            for code, kind, _, value in self._entry.iter_unpack(entries)
            if code <= LENGTH
        }
        return tags.get(WIDTH, 0), tags.get(LENGTH, 0), tags.get(SUBFILE, 0) & 1

    def _check_tags(self, offset: int) -> None:
        """A description often comes last in the file, and tifffile passes over one that is cut."""
        for code, kind, count, value in self._entry.iter_unpack(self._directory(offset)[0]):
            size = count * {3: 2, 4: 4, 5: 8, 16: 8}.get(kind, 1)
            if code in NEEDED_TAGS and size > len(value):
                self.bytes(self._pointer.unpack(value)[0] + size, 0)

    def _page(self, offset: int) -> Any:
        import tifffile

        page = self.first
        if offset != page.offset:
            self.file.filehandle.seek(offset)
            page = tifffile.TiffPage(self.file, index=1)
        if page.dtype is None or not (page.size and page.dataoffsets):
            raise ValueError(f"the page at byte {offset:,} holds no picture of a known kind")
        segments = zip(page.dataoffsets, page.databytecounts, strict=True)
        ends = [start + count for start, count in segments]
        self.bytes(page.dataoffsets[0] + page.nbytes if page.is_contiguous else max(ends), 0)
        if not page.is_contiguous:
            if len(ends) < math.prod(page.chunked):
                raise ValueError(f"the page at byte {offset:,} lacks some of its strips or tiles")
            _check_room(max(page.size, math.prod(page.chunks)), sum(page.databytecounts))
        return page

    def _index_map(self, head: Any) -> np.ndarray:
        """Micro-Manager's rows of channel, slice, frame, position and offset, if it has them."""
        mark, offset = struct.unpack_from(self.order + "II", head, 8)
        if mark == INDEX_MAP_POINTER and offset:
            mark, count = struct.unpack(self.order + "II", self.bytes(offset, 8))
            if mark == INDEX_MAP:
                rows = np.frombuffer(self.bytes(offset + 8, 20 * count), self.order + "u4")
                return rows.reshape(-1, 5)[rows[4::5] > 0].astype(int)  # the rest is spare room
        return np.empty((0, 5), int)


Opener = Callable[[Path], Any]


def opener() -> Opener:
    """Opens a Picture or a Tiff, and keeps the last few open for as long as it is itself kept."""

    @functools.lru_cache(OPEN_FILES)
    def open_file(path: Path) -> Picture:
        return Tiff(path) if path.suffix.lower() in TIFFS else Picture(path)

    return open_file


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Says which of a movie's files failed."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:
        is_cut = isinstance(error, EOFError) or "is truncated" in str(error)
        cause = re.sub(" <_io.*>", "", str(error))
        raise (EOFError if is_cut else ValueError)(f"{path.name}: {cause}") from None


def read_image(path: Path) -> np.ndarray:
    """In grey."""
    try:
        image = opener()(path).read(0)
    except Exception as error:  # each library fails in its own way
        cause = getattr(error, "strerror", None) or re.sub(" <_io.*>", "", str(error))
        raise InputError(f"{path}: cannot read the picture ({cause}); save it as a PNG") from None
    return image.mean(2, np.float32) if image.ndim == 3 else image


def _coloured(indices: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """A smooth palette only displays the indices, which are the values. Others are the picture."""
    is_smooth = len(palette) == 256 and np.abs(np.diff(palette.astype(int), axis=0)).max() <= 16
    if is_smooth and np.ptp(palette, axis=1).any():
        return indices
    return palette.astype(np.uint8).take(indices, axis=0, mode="clip")


def _check_room(values: int, stored_bytes: int) -> None:
    if values > max(2**24, 2000 * stored_bytes):  # deflate packs 1,032 bytes into one at best
        raise ValueError(f"{stored_bytes:,} bytes cannot hold a picture of {values:,} values")


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """What tifffile logs is either checked here, or of no consequence to the pixels."""
    log = logging.getLogger("tifffile")
    log.addFilter(silence := lambda record: False)
    try:
        yield
    finally:
        log.removeFilter(silence)
