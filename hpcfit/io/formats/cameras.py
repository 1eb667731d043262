"""The raw files of SciMedia's MiCAM cameras, and of MultiRecorder."""

import re
import struct
from pathlib import Path, PureWindowsPath

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats import lazy
from hpcfit.io.formats.stored import Stored, camera_scales
from hpcfit.text_files import read_text

GSD_FORM, GSD_TIMING, GSD_DATA = 256, 284, 972  # byte offsets
ULTIMA = {"x": 128, "y": 100, "lskp": 20, "rskp": 8, "blk": 256}
MULTIRECORDER_DATA = 1024
MULTIRECORDER_MARK = 0x1A2B3C4D


def _frame(path: Path, kind: str, shape: tuple[int, int], offset: int) -> np.ndarray:
    values = np.fromfile(path, kind, shape[0] * shape[1], offset=offset)
    return values.reshape(shape).astype(np.float32)


def _check_length(path: Path, needed: int) -> None:
    if not path.is_file():
        raise InputError(f"{path}: no such file, and the header beside it needs it")
    if (size := path.stat().st_size) < needed:
        raise InputError(f"{path}: truncated: {size:,} bytes of {needed:,}; copy it again")


def _fields(header: str) -> dict[str, str]:
    pairs = re.findall(r"([A-Za-z][\w ()]*?)\s*[=:]\s*([^/\n]*)", header)
    return {name.lower(): value.strip() for name, value in reversed(pairs)}


def _milliseconds(fields: dict[str, str]) -> float | None:
    if rate := fields.get("frame rate (hz)"):
        return 1000 / float(rate.replace(",", "."))
    text = fields.get("sample_time") or fields.get("sampling time") or ""
    if found := re.fullmatch(r"([\d.,]+)\s*([mu]?)s(ec)?", text):
        return float(found[1].replace(",", ".")) * {"": 1e3, "m": 1, "u": 1e-3}[found[2]]
    return None


def read_gsd(path: Path, var: str | None) -> Stored:
    """A background frame, and then each frame's difference from it."""
    header, data = (
        path.with_suffix(s.upper() if path.suffix.isupper() else s) for s in (".gsh", ".gsd")
    )
    _check_length(data, GSD_DATA)
    with data.open("rb") as file:
        head = file.read(GSD_DATA)
    columns, rows, left, top, width, height, count = struct.unpack_from("<6hH", head, GSD_FORM)
    fields = _fields(read_text(header)) if header.is_file() else {}
    if min(columns, rows, count) <= 0 and "image width" in fields:
        columns, rows = int(fields["image width"]), int(fields["image height"])
    count = int(fields.get("number of frames") or count)
    if min(columns, rows, count) <= 0:
        raise InputError(f"{data}: its header gives no size; keep its .gsh file beside it")
    size = 2 * rows * columns
    _check_length(data, GSD_DATA + size * (count + 1))
    view = slice(top, top + (height or rows)), slice(left, left + (width or columns))
    background = _frame(data, "<i2", (rows, columns), GSD_DATA)[view]

    def frame(index: int) -> np.ndarray:
        return (
            background + _frame(data, "<i2", (rows, columns), GSD_DATA + size * (index + 1))[view]
        )

    interval = _milliseconds(fields) or struct.unpack_from("<2f", head, GSD_TIMING)[1]
    return Stored(
        values=lazy.planes(frame, (count,), background.shape),
        axes=("time", "y", "x"),
        files=(data,),
        scales=camera_scales("its header", time=interval),
    )


def read_rsh(path: Path, var: str | None) -> Stored:
    """A text header, a background (.rsm), and blocks of differences from it (.rsd)."""
    header, _, listing = read_text(path).partition("Data-File-List")
    fields = _fields(header)
    columns, rows, left, right, block = (int(fields.get(n, x)) for n, x in ULTIMA.items())
    listed = [PureWindowsPath(line.strip()).name for line in listing.splitlines()]
    files = [path.with_name(name) for name in listed if name.lower().endswith((".rsm", ".rsd"))]
    if len(files) < 2 or files[0].suffix.lower() != ".rsm":
        raise InputError(f"{path}: it lists no .rsm and .rsd files under Data-File-List")
    count = int(fields.get("page_frames") or fields.get("frame_number") or block * (len(files) - 1))
    count, size = min(count, block * (len(files) - 1)), 2 * rows * columns
    _check_length(files[0], size)
    for first, file in zip(range(0, count, block), files[1:], strict=False):
        _check_length(file, size * min(block, count - first))
    background = _frame(files[0], "<u2", (rows, columns), 0)

    def frame(index: int) -> np.ndarray:
        change = _frame(files[1 + index // block], "<i2", (rows, columns), size * (index % block))
        return (background + change)[:, left : columns - right]

    frames = lazy.planes(frame, (count,), (rows, columns - left - right))
    return Stored(
        values=frames,
        axes=("time", "y", "x"),
        files=tuple(files[: 1 - -count // block]),
        scales=camera_scales("its header", time=_milliseconds(fields)),
    )


def read_multirecorder(path: Path, var: str | None) -> Stored:
    """Versions d, e and f. The last two follow each frame with a time stamp."""
    _check_length(path, MULTIRECORDER_DATA)
    with path.open("rb") as file:
        head = file.read(MULTIRECORDER_DATA)
    order, stamp, rate = "<", 0, 0.0
    if head[:1] == b"d":
        count, columns, rows = struct.unpack_from("<3i", head, 25)
    elif head[:1] in (b"e", b"f"):
        order = ">" if head[1:5] == MULTIRECORDER_MARK.to_bytes(4) else "<"
        count, columns, rows, _, _, rate = struct.unpack_from(f"{order}6i", head, 5)
        stamp, rate = 8, rate / 1e5
    else:
        raise InputError(f"{path}: not a MultiRecorder file of version d, e or f")
    if min(count, columns, rows) <= 0:
        raise ValueError("its header gives no size")
    # The header does not give the depth of a pixel, but the file's length does.
    narrow = path.stat().st_size == MULTIRECORDER_DATA + count * (rows * columns + stamp)
    kind, stride = f"{order}u{2 - narrow}", rows * columns * (2 - narrow) + stamp
    _check_length(path, MULTIRECORDER_DATA + count * stride)

    def frame(index: int) -> np.ndarray:
        return _frame(path, kind, (rows, columns), MULTIRECORDER_DATA + index * stride)

    frames = lazy.planes(frame, (count,), (rows, columns))
    return Stored(
        values=frames,
        axes=("time", "y", "x"),
        scales=camera_scales("its header", time=1000 / rate if rate > 0 else None),
    )
