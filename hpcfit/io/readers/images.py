"""TIFF stacks, folders of images, and video files."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.readers.stored import Frames, Stored

IMAGES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
MILLISECONDS = {"sec": 1e3, "s": 1e3, "ms": 1, "msec": 1, "us": 1e-3, "usec": 1e-3, "min": 6e4}
MILLIMETRES = {"mm": 1, "cm": 10, "um": 1e-3, "micron": 1e-3, "microns": 1e-3, "nm": 1e-6}

log = logging.getLogger(__name__)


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
        return Stored(frame(0))
    shape = (count, first.imagelength, first.imagewidth)
    frames = Frames(lambda wanted: (_grey(frame(i), colour) for i in wanted), shape)
    return Stored(frames).with_scales(*_tiff_scales(file, notes))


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


def _grey(image: np.ndarray, colour: int) -> np.ndarray:
    if colour < 0:
        return image
    channels = 3 if image.shape[colour] > 2 else 1  # without alpha
    return np.take(image, range(channels), colour).mean(colour, dtype=np.float32)


def images_in(folder: Path) -> list[Path]:
    """In natural order: 2.png comes before 10.png."""

    def natural(path: Path) -> list[Any]:
        parts = re.split("([0-9]+)", path.name.lower())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    found = (path for path in folder.iterdir() if path.suffix.lower() in IMAGES)
    return sorted((path for path in found if not path.name.startswith(".")), key=natural)


def read_image(path: Path) -> np.ndarray:
    import imageio.v3 as imageio

    try:
        image = imageio.imread(
            path, plugin="tifffile" if "tif" in path.suffix.lower() else "pillow"
        )
    except (OSError, ValueError, SyntaxError):
        raise InputError(f"{path}: missing, truncated or damaged; copy it again") from None
    return _grey(image, 2 if image.ndim == 3 else -1)


def read_folder(path: Path, var: str | None) -> Stored:
    files = images_in(path)
    if not files:
        raise InputError(f"{path}: this folder holds no {', '.join(IMAGES)} images")
    patterns = [re.sub("[0-9]+", "#", file.name.lower()) for file in files]
    if len(set(patterns)) > 1:
        usual = max(set(patterns), key=patterns.count)
        odd = next(file for file, pattern in zip(files, patterns, strict=True) if pattern != usual)
        if patterns.count(usual) < 0.9 * len(files):
            raise InputError(f"{path}: {odd.name} is not named like {usual}; keep one movie here")
        log.warning("%s: %s is not named like the frames, and is left out.", path, odd.name)
        files = [file for file, pattern in zip(files, patterns, strict=True) if pattern == usual]

    def frame(file: Path, shape: tuple[int, ...] | None = None) -> np.ndarray:
        image = read_image(file)
        if shape and image.shape != shape:
            raise InputError(f"{file}: it is {image.shape}, and {files[0].name} is {shape}")
        return image

    shape = frame(files[0]).shape
    frames = Frames(lambda wanted: (frame(files[i], shape) for i in wanted), (len(files), *shape))
    return Stored(frames, files=tuple(files))


def read_video(path: Path, var: str | None) -> Stored:
    import av

    def opened() -> Any:
        # A named format, as a playlist under this suffix could make FFmpeg fetch other things.
        kind = {".gif": "gif", ".avi": "avi"}.get(path.suffix.lower(), "mov")
        return av.open(f"file:{path.absolute()}", format=kind)

    with opened() as file:
        stream = file.streams.video[0]
        times = sorted(packet.pts or 0 for packet in file.demux(stream) if packet.size)
        if len(times) < stream.frames - 1:
            raise EOFError("it has fewer frames than its header says")
        shape = (len(times), stream.height, stream.width)
        interval = (
            1000
            * float(stream.time_base)
            * float(np.median(np.diff(times) if len(times) > 1 else 0))
        )

    def pictures() -> Iterator[tuple[int, Any]]:
        with opened() as file:
            yield from enumerate(file.decode(video=0))

    cursor: dict[str, Any] = {"next": np.inf}

    def decode(wanted: range) -> Iterator[np.ndarray]:
        """Goes on from where the last read ended, if it can."""
        if wanted.start < cursor["next"]:
            cursor["pictures"] = pictures()
        for index, picture in cursor["pictures"] if wanted else ():
            cursor["next"] = index + 1
            if index in wanted:
                plain = picture.format.name in ("gray", "gray16le", "gray16be")
                yield _grey(
                    picture.to_ndarray(format=None if plain else "rgb24"), -1 if plain else 2
                )
            if index + 1 >= wanted.stop:
                return

    return Stored(Frames(decode, shape)).with_scales(interval)
