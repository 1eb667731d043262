"""The raw files of SciMedia's MiCAM cameras: .gsd with .gsh, and .rsh with .rsm and .rsd."""

import dataclasses
import math
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.formats.cameras import micam_frames
from hpcfit.io.formats.cameras.records import Records, check_length
from hpcfit.io.formats.lazy import Index, Lazy, as_range
from hpcfit.io.formats.stored import Stored, camera_scales, reading_cost
from hpcfit.text_files import read_text

GSD_FORM, GSD_TIMING, GSD_DATA = 256, 284, 972  # byte offsets
RSD_FORM = {"x": 128, "y": 100, "lskp": 20, "rskp": 8, "blk": 256}  # MiCAM05's headers omit it
ALTERNATING, SMOOTH = 1.2, 0.9  # of `micam_frames.alternation`


@dataclass(frozen=True)
class Blocks:
    """Stored frames, `length` to a file. `view` is the picture, without the analogue inputs."""

    files: list[Records]
    length: int
    view: tuple[slice, slice]

    def runs(self, wanted: range) -> Iterator[np.ndarray]:
        while wanted:
            block, first = divmod(wanted[0], self.length)
            part = range(first, self.length, wanted.step)[: len(wanted)]
            yield from (run[:, *self.view] for run in self.files[block].runs(part))
            wanted = wanted[len(part) :]

    def read(self, wanted: range) -> np.ndarray:
        return np.concatenate(list(self.runs(wanted)))


@dataclass(frozen=True)
class Camera:
    """If it `opens_with_background`, its first stored frame is that, and no difference."""

    background: np.ndarray
    opens_with_background: bool = False
    is_mirrored: bool = False


def read_gsd(path: Path, var: str | None) -> Stored:
    """A binary header, a background, and each frame's difference from it."""
    header, data = (_beside(path, [path.stem + suffix])[0] for suffix in (".gsh", ".gsd"))
    _check_file(data, GSD_DATA)
    with data.open("rb") as file:
        head = file.read(GSD_DATA)
    columns, rows, left, top, width, height, count = struct.unpack_from("<6hH", head, GSD_FORM)
    fields = _fields(read_text(header)) if header.is_file() else {}
    if min(columns, rows) <= 0:
        columns, rows = (_whole(header, fields, f"image {x}") for x in ("width", "height"))
    listed = _whole(header, fields, "frame size")
    if not count or listed % 2**16 == count:  # the binary count has only 16 bits
        count = listed
    count = _whole(header, fields, "number of frames", count)
    if min(columns, rows, count) <= 0:
        raise InputError(f"{data}: its header gives no size; keep its .gsh file beside it")
    view = _view(data, (rows, columns), top, left, height or rows - top, width or columns - left)
    size = 2 * rows * columns
    check_length(data, GSD_DATA + size * (count + 1))
    frames = Records(data, GSD_DATA + size, size, "<i2", (rows, columns))
    blocks = Blocks([frames], count, view)
    background = _backgrounds(dataclasses.replace(frames, offset=GSD_DATA), view, 1)[0]
    camera = Camera(background, micam_frames.repeats(blocks.read(range(1))[0], background))
    interval, warnings = _gsd_interval(head, _milliseconds(fields))
    return dataclasses.replace(
        _movie(blocks, count, [camera], interval), files=(data,), warnings=warnings
    )


def _gsd_interval(head: bytes, listed: float | None) -> tuple[float | None, tuple[str, ...]]:
    """Binning in time changes the interval, and the camera's own is kept after it."""
    interval, original = struct.unpack_from("<2f", head, GSD_TIMING)
    if not 1e-3 < interval < 1e5:
        return listed, ()
    if not listed or any(math.isclose(listed, x, abs_tol=0.01) for x in (interval, original)):
        return interval, ()
    return interval, (
        f"its .gsd gives {interval:.4g} ms a frame and its .gsh {listed:.4g}; if the .gsh is "
        "right, pass --dt",
    )


def read_rsh(path: Path, var: str | None) -> Stored:
    """A text header, a background (.rsm), and blocks of frames (.rsd), of one camera or two."""
    header, _, listing = read_text(path).partition("Data-File-List")
    fields = _fields(header)
    columns, rows, left, right, length = (_whole(path, fields, *x) for x in RSD_FORM.items())
    view = _view(path, (rows, columns), 0, left, rows, columns - left - right)
    files, warnings = _listed_files(path, listing)
    size, room = 2 * rows * columns, length * (len(files) - 1)
    count = _whole(path, fields, "page_frames") or _whole(path, fields, "frame_number") or room
    if not room:
        raise InputError(f"{path}: its header is damaged: blk=0; copy it again")
    if count > room:
        warnings.append(f"its header counts {count} frames, but lists files for only {room}")
        count = room

    # MiCAM05 sets dual_cam in the header of each camera's own files too.
    mode = _whole(path, fields, "dual_cam")
    counts_pairs = mode > 0 and count <= room - length < 2 * count <= room
    says_two = counts_pairs or (mode > 1 and "frame_number" not in fields)
    stored_count = count * (1 + counts_pairs)
    files = files[: 1 + math.ceil(stored_count / length)]
    also = "; it lists two cameras, of which --channel will choose one" * says_two
    _check_file(files[0], size, also)
    for first, file in zip(range(0, stored_count, length), files[1:], strict=True):
        _check_file(file, size * min(length, stored_count - first), also)
    pictures, rest = divmod(files[0].stat().st_size, size)
    if rest or (pictures > 1 and "x" not in fields):
        raise InputError(
            f"{files[0]}: its frames are not of {columns} by {rows} values; export the recording "
            "as .gsd or TIFF"
        )

    monitor, *parts = (Records(file, 0, size, "<i2", (rows, columns)) for file in files)
    blocks, backgrounds = Blocks(parts, length, view), _backgrounds(monitor, view, min(pictures, 2))
    cameras = _cameras(blocks, stored_count, backgrounds, fields, says_two)
    if len(cameras) == 2:
        cameras[1], doubts = _aligned(cameras, _whole(path, fields, "cam2_mirror") > 0)
        count, warnings = stored_count // 2, warnings + doubts
    stored = _movie(blocks, count, cameras, _milliseconds(fields))
    if says_two and len(cameras) == 1:
        warnings.append(
            "its header lists two cameras, but its frames do not alternate, so they are read as "
            "one camera's; check the picture from inspect"
        )
    needed = files[: 1 + math.ceil(count * len(cameras) / length)]
    return dataclasses.replace(stored, files=tuple(needed), warnings=tuple(warnings))


def _cameras(
    blocks: Blocks,
    count: int,
    backgrounds: list[np.ndarray],
    fields: dict[str, str],
    says_two: bool,
) -> list[Camera]:
    """The Ultima stores each camera's background as its first frame, and MiCAM05 does not."""
    opening, background = blocks.read(range(min(count, 10))), backgrounds[0]
    pictured = [micam_frames.is_a_picture(x, opening[2:], background) for x in opening[:2]]
    has_two = False
    if count > 1 and fields.get("dual_cam", "0") != "0":
        alternation = micam_frames.alternation(blocks.read, count)
        has_two = alternation > ALTERNATING or (
            all(pictured) and not micam_frames.repeats(opening[-1], background)
        )
        # The header stands, unless the frames run smoothly or a second background is lacking.
        lacks_one = pictured[0] and (micam_frames.as_counts(opening[1]) > 0).mean() < 0.9
        has_two |= says_two and alternation > SMOOTH and not lacks_one
    # These two modes store counts, unless the software has since subtracted the background.
    is_raw = fields.get("sample_mode", "").upper() in ("CDS", "FPN")
    if is_raw and any(micam_frames.repeats(frame, background) for frame in opening[2:]):
        return [Camera(np.zeros_like(background)) for _ in range(1 + has_two)]
    if pictured[0]:
        return [Camera(micam_frames.as_counts(x), True) for x in opening[: 1 + has_two]]
    return [Camera(x) for x in (background, backgrounds[-1])[: 1 + has_two]]


def _aligned(cameras: list[Camera], says_mirrored: bool) -> tuple[Camera, list[str]]:
    """The second camera, and doubts. The header does not say if its mirror was undone on saving."""
    first, second = cameras
    if second.background is first.background:
        return second, [
            "it holds no background of camera 2, so camera 1's stands in; for a ratio of the "
            "two, or if their views differ, export each camera as .gsd"
        ]
    if not micam_frames.is_mirrored(second.background, first.background):
        return second, []
    if says_mirrored:
        return dataclasses.replace(second, is_mirrored=True), []
    return second, ["camera 2 seems to see camera 1's mirror image; align them before a ratio"]


def _movie(blocks: Blocks, count: int, cameras: list[Camera], interval: float | None) -> Stored:
    """The cameras take turns, and `interval` is between the frames of one."""
    turns = len(cameras)

    def read(index: Index) -> np.ndarray:
        times, channels, rows, columns = map(as_range, index)
        values = np.empty((len(channels), len(times), len(rows), len(columns)), np.float32)
        for movie, channel in zip(values, channels, strict=True):
            camera, done = cameras[channel], 0
            flip = slice(None, None, -1 if camera.is_mirrored else 1)
            background = camera.background[:, flip][index[2:]]
            for run in blocks.runs(range(channel, turns * count, turns)[index[0]]):
                part = movie[done : done + len(run)]
                micam_frames.restored(run[..., flip][:, *index[2:]], background, part)
                done += len(run)
            if camera.opens_with_background and 0 in times:
                movie[0] = background
        return values.swapaxes(0, 1)

    shape = cameras[0].background.shape
    notes = ["its first frame is the background"] * cameras[0].opens_with_background
    notes += ["camera 2 is mirrored to match camera 1"] * cameras[-1].is_mirrored
    stored = Stored(
        values=Lazy(lambda at: read((at[0], slice(0, 1, 1), *at[1:]))[:, 0], (count, *shape)),
        axes=("time", "y", "x"),
        scales=camera_scales("its header", time=interval),
        notes=tuple(notes),
        cost=reading_cost(math.prod(blocks.files[0].shape)),
    )
    if turns == 1:
        return stored
    return dataclasses.replace(
        stored,
        values=Lazy(read, (count, turns, *shape)),
        axes=("time", "channel", "y", "x"),
        labels={"channel": ("camera 1", "camera 2")},
    )


def _backgrounds(records: Records, view: tuple[slice, slice], count: int) -> list[np.ndarray]:
    return [micam_frames.as_counts(x) for x in records.read(range(count), *view, dtype=np.int16)]


def _view(
    path: Path, shape: tuple[int, int], top: int, left: int, height: int, width: int
) -> tuple[slice, slice]:
    if not (0 <= top < top + height <= shape[0] and 0 <= left < left + width <= shape[1]):
        raise InputError(
            f"{path}: its header is damaged, and puts the picture outside the frame; copy it again"
        )
    return slice(top, top + height), slice(left, left + width)


def _listed_files(path: Path, listing: str) -> tuple[list[Path], list[str]]:
    """The .rsm, then each .rsd; and doubts. The list keeps the names that they were saved under."""
    names = [PureWindowsPath(line.strip()).name for line in listing.splitlines()]
    names = [name for name in names if name.lower().endswith((".rsm", ".rsd"))]
    if len(names) < 2 or not names[0].lower().endswith(".rsm"):
        raise InputError(
            f"{path}: it lists no .rsm and .rsd files under Data-File-List; copy it again"
        )
    own = [f"{path.stem}.rsm", *(f"{path.stem}({i}).rsd" for i in range(len(names) - 1))]
    listed, renamed = _beside(path, names), _beside(path, own)
    if not listed[1].is_file():
        background = renamed[0] if renamed[0].is_file() else listed[0]
        return [background, *(renamed if renamed[1].is_file() else listed)[1:]], []
    if listed[1] in renamed or not renamed[1].is_file():
        return listed, []
    return listed, [
        f"it lists {listed[1].name}, which is read, but {renamed[1].name} is there too; if the "
        "recording was renamed, move it to a folder of its own"
    ]


def _beside(path: Path, names: list[str]) -> list[Path]:
    """Windows, which wrote them, ignores case."""
    files = [path.with_name(name) for name in names]
    if all(file.is_file() for file in files):
        return files
    present = {file.name.casefold(): file for file in sorted(path.parent.iterdir())}
    return [x if x.is_file() else present.get(x.name.casefold(), x) for x in files]


def _check_file(path: Path, needed: int, also: str = "") -> None:
    if not path.is_file():
        raise InputError(f"{path}: no such file; copy it beside its header, which needs it{also}")
    check_length(path, needed)


def _fields(header: str) -> dict[str, str]:
    """The first of each name, since a processed file's header ends with the camera's own."""
    entries = [
        re.split("[=:]", entry, maxsplit=1)
        for line in header.splitlines()
        for entry in (line.split("/") if line.startswith("//") else [line])
    ]
    return {x[0].strip().lower(): x[1].strip() for x in reversed(entries) if len(x) == 2}


def _whole(path: Path, fields: dict[str, str], name: str, default: int = 0) -> int:
    if not re.fullmatch(r"\d{0,10}", text := fields.get(name, "")):
        raise InputError(f"{path}: its header is damaged: {name} is {text[:20]!r}; copy it again")
    return int(text or default)


def _milliseconds(fields: dict[str, str]) -> float | None:
    number = r"(\d{1,9}(?:[.,]\d*)?)"
    if found := re.fullmatch(number, fields.get("frame rate (hz)", "")):
        rate = float(found[1].replace(",", "."))
        return 1000 / rate if rate else None
    text = fields.get("sampling time") or fields.get("sample_time") or ""
    if found := re.fullmatch(number + r"\s*([mu]?)s(ec)?", text):
        return float(found[1].replace(",", ".")) * {"": 1e3, "m": 1, "u": 1e-3}[found[2]]
    return None
