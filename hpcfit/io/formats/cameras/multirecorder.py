"""MultiRecorder's .dat: a header, then frames. In versions e and f, a time stamp follows each."""

import dataclasses
import struct
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hpcfit.errors import InputError
from hpcfit.io.formats.cameras.records import Records, check_length
from hpcfit.io.formats.lazy import Lazy, as_range
from hpcfit.io.formats.stored import Coordinate, Stored, camera_scales

HEADER_BYTES, STAMP_BYTES = 1024, 8
BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
SIXTEEN_BITS = 3  # the code for 8 bits is 1, but old versions write that for both
FASTEST = 10**7  # in hundredths of Hz
UNRELATED = 20  # stamps whose pace is so many times off the header's are not in ms
CATCHING_UP = 32  # frames, within which a computer that stamps late is on time again
DRIFT = 1e-4  # between the camera's clock and the computer's
SMOOTHER, MUCH_SMOOTHER = 0.8, 0.5  # ratios of the differences between rows


def read_multirecorder(path: Path, var: str | None) -> Stored:
    order, count, columns, rows, depth, rate, tail = _header(path)
    body, warnings = path.stat().st_size - HEADER_BYTES, []
    narrow = rows * columns + tail
    wide = narrow + rows * columns
    fits_narrow = body == count * narrow if count else body % wide and not body % narrow
    width, stride = (1, narrow) if fits_narrow and depth != SIXTEEN_BITS else (2, wide)
    check_length(path, HEADER_BYTES + max(count, 1) * stride)
    if body // stride > count:
        warnings.append(
            f"its header counts {count} frames, but it has room for {body // stride}, as if the "
            "recording was cut off; check the picture from inspect"
        )
        count = count or body // stride
    elif body % stride:
        warnings.append(
            f"{body % stride:,} bytes follow its last frame, so its frames may be laid out "
            "otherwise than they are read; check the picture from inspect"
        )
    frames = Records(path, HEADER_BYTES, stride, f"{order}u{width}", (rows, columns))
    if not tail and rows != columns:
        frames, doubts = _with_smooth_rows(frames, count)
        warnings += doubts
    stored = Stored(
        values=Lazy(lambda at: frames.read(as_range(at[0]), *at[1:]), (count, *frames.shape)),
        axes=("time", "y", "x"),
        scales=camera_scales("its header", time=1e5 / rate if 0 < rate <= FASTEST else None),
        warnings=tuple(warnings),
    )
    if not tail:
        return stored
    stamps = Records(path, HEADER_BYTES + stride - tail, stride, f"{order}u8")
    return _with_stamps(stored, stamps.read(range(count), dtype=np.float64))


def _header(path: Path) -> tuple[str, int, int, int, int, int, int]:
    """Byte order, frames, columns, rows, code of depth, rate, and the bytes after each frame."""
    with path.open("rb") as file:
        head = file.read(HEADER_BYTES)
    is_stamped = head[:1] in b"ef" and head[1:5] in BYTE_ORDERS
    if not (is_stamped or (head[:1] == b"d" and b"\0" in head)):
        raise InputError(
            f"{path}: not a MultiRecorder file of version d, e or f, nor text; save a movie "
            "as TIFF or .npy"
        )
    check_length(path, HEADER_BYTES)
    if is_stamped:
        order = BYTE_ORDERS[head[1:5]]
        count, columns, rows, depth, _, rate = struct.unpack_from(f"{order}6i", head, 5)
    else:  # the sizes follow a date, which is short if it ends in ":ss" after 17 characters
        order, depth, rate = "<", 0, 0
        count, columns, rows = struct.unpack_from("<3i", head, 18 if head[15:16] == b":" else 25)
    if count < 0 or min(columns, rows) <= 0:
        raise InputError(f"{path}: its header is damaged, and gives no size; copy it again")
    return order, count, columns, rows, depth, rate, STAMP_BYTES * is_stamped


def _with_smooth_rows(frames: Records, count: int) -> tuple[Records, list[str]]:
    """And doubts. Readers disagree on whether version d gives its width or its height first."""
    picture = frames.read(range(0, count, 1 + count // 8)).mean(axis=0)
    given, swapped = (
        np.abs(np.diff(x, axis=0)).sum() / max(x[1:].size, 1)
        for x in (picture, picture.reshape(picture.shape[::-1]))
    )
    if swapped < SMOOTHER * given:
        frames = dataclasses.replace(frames, shape=frames.shape[::-1])
    if min(given, swapped) < MUCH_SMOOTHER * max(given, swapped):
        return frames, []
    return frames, [
        f"its frames are read as {frames.shape[1]} pixels wide, but may be {frames.shape[0]}; "
        "check the picture from inspect"
    ]


def _with_stamps(stored: Stored, stamps: np.ndarray) -> Stored:
    """They are whole ms, so the header's interval is the finer one wherever they bear it out."""
    times, declared = stamps - stamps[0], stored.scales.get("time")
    gaps = np.diff(times)
    is_a_clock = times[-1] > 0 and gaps.min() >= 0
    if is_a_clock and declared:
        pace = (np.median(gaps) or gaps.mean()) / declared.step
        is_a_clock = 1 / UNRELATED < pace < UNRELATED
    if not is_a_clock:
        note = "its frames carry no usable time stamps, so lost frames cannot be told"
        return dataclasses.replace(stored, notes=(note,))
    stamped = dataclasses.replace(
        stored, coordinates={0: Coordinate(times, "ms", "its frames' stamps")}
    )
    if not declared:  # what a stamp counts depends on the camera
        doubt = "its header gives no rate, so its stamps are taken as ms; if wrongly, pass --dt"
        return dataclasses.replace(stamped, warnings=(*stored.warnings, doubt))
    apart, limit = np.median(gaps), max(1, declared.step / 4)
    if (gaps == 1).all():  # perhaps a count of frames; rounding adds under 1 ms to their sum
        limit = max(1 / len(gaps), 0.01)
    counts_with_losses = apart == 1 and gaps.mean() < 0.9 * declared.step
    if abs(apart - declared.step) >= limit or counts_with_losses:
        doubt = (
            f"its frames are stamped {apart:.4g} ms apart, but its header says "
            f"{declared.step:.6g}; if the header is right, pass --dt"
        )
        return dataclasses.replace(stamped, warnings=(*stored.warnings, doubt))
    numbers, is_on_time = _frame_numbers(times / declared.step, 1 / declared.step)
    if not is_on_time:
        return dataclasses.replace(stamped, numbers=numbers)
    scales = camera_scales("its header, which its frames' stamps confirm", time=declared.step)
    return dataclasses.replace(stored, numbers=numbers, scales=scales)


def _frame_numbers(times: np.ndarray, resolution: float) -> tuple[np.ndarray, bool]:
    """Both are in frames. Also returns whether the numbers explain the stamps.

    A lost frame delays all later stamps for good, which rounding and a busy computer do not.
    """
    numbers = np.arange(len(times))
    lag, reach = times - numbers, int(np.clip(len(times) // 4, 1, CATCHING_UP))
    lasting = sliding_window_view(np.pad(lag, (0, reach - 1), "edge"), reach).min(axis=1)
    jumps = np.diff(lasting, prepend=lasting[0])
    least = max(0.6, resolution - 1e-4, 1.5 * float(np.quantile(lag - lasting, 0.9)))
    lost = np.cumsum(np.rint(jumps) * (jumps > least))
    if lost[-1] >= len(times) - 1:  # a pause rather than a loss
        return numbers, False
    drift = (lag - lost)[-reach:].min() - (lag - lost)[:reach].min()
    return numbers + lost.astype(int), abs(drift) <= max(resolution, 0.5) + DRIFT * len(times)
