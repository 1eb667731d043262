"""Video files, through FFmpeg."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.io.formats import lazy
from hpcfit.io.formats.stored import Scale, Stored, reading_cost

# A named format, as a playlist under such a suffix could make FFmpeg fetch other things.
CONTAINERS = {".mp4": "mov", ".mov": "mov", ".avi": "avi", ".gif": "gif", ".mkv": "matroska"}
MAX_PIXELS = 2**26
KEPT_BYTES = 2**28  # of the opening, which a survey reads several times
ENTROPY_CODING = 3  # times as slow to decode, for each byte, as a zip file


def read_video(path: Path, var: str | None) -> Stored:
    with _opened(path) as file:
        stream = file.streams.video[0]
        packets = [
            (p.pts, p.is_keyframe, p.size)
            for p in file.demux(stream)
            if p.size and not p.is_discard
        ]
        stamps, is_key, sizes = zip(*packets, strict=True)
        has_times = None not in stamps and len(set(stamps)) == len(stamps)
        times = np.sort(stamps) if has_times else np.arange(len(stamps))
        steps = np.diff(times)
        step = steps[steps < 1.6 * np.median(steps)].mean() if steps.size else 1.0
        # An AVI counts the frames that it skipped, and an MP4 those that an edit hides.
        if max(len(times), np.ptp(times) / step + 1) < stream.frames - 1 and _is_cut(path, stream):
            raise EOFError("it has fewer frames than its header says")
        codec = stream.codec_context
        picture, depth = (codec.height, codec.width), codec.format.components[0].bits
        is_grey = codec.format.name.startswith("gray")
        interval = 1000 * (step * stream.time_base if has_times else 1 / stream.guessed_rate)
    if not 0 < math.prod(picture) <= MAX_PIXELS:
        raise ValueError(f"its frames are of {picture} pixels")
    layout = ("gray", "gray16le")[depth > 8] if is_grey else ("rgb24", "rgb48le")[depth > 8]
    # Only these containers say when a reordered picture is shown.
    can_seek = has_times and CONTAINERS[path.suffix.lower()] in ("mov", "matroska")
    keys = np.searchsorted(times, sorted(itertools.compress(stamps, is_key))) if can_seek else ()
    decoder = _Decoder(path, layout, picture, times, np.union1d(keys, [0]).astype(int))
    shape = (len(times), *picture, *[3] * (not is_grey))
    return Stored(
        values=lazy.frames(decoder.decode, shape, np.uint16 if depth > 8 else np.uint8),
        axes=("time", "y", "x", "colour")[: len(shape)],
        numbers=times,
        playback=Scale(float(interval), "ms", "its rate"),
        is_video=True,
        cost=reading_cost(2 * math.prod(picture), ENTROPY_CODING * np.mean(sizes), 1),
    )


def _opened(path: Path) -> Any:
    import av

    # Only PyAV before 19 has this option, and without it refuses a title that is not UTF-8.
    is_strict = int(av.__version__.split(".")[0]) < 19
    lenient: dict[str, Any] = {"metadata_errors": "ignore"} if is_strict else {}
    return av.open(f"file:{path.absolute()}", format=CONTAINERS[path.suffix.lower()], **lenient)


def _is_cut(path: Path, stream: Any) -> bool:
    """Whether its index, if it has one, points past its end."""
    entries = stream.index_entries
    return len(entries) < stream.frames - 1 or entries[-1].pos >= path.stat().st_size


class _Decoder:
    """Goes on from where the last read ended, unless a key frame lies nearer."""

    def __init__(
        self, path: Path, layout: str, picture: tuple[int, int], times: np.ndarray, keys: np.ndarray
    ) -> None:
        from av.video.reformatter import VideoReformatter

        self._path, self._times, self._keys = path, times, keys
        self._layout: dict[str, Any] = {"format": layout, "height": picture[0], "width": picture[1]}
        self._converter = VideoReformatter()
        self._pictures: Iterator[Any] = iter(())
        self._next = len(times)
        self._opening: dict[int, np.ndarray] = {}

    def decode(self, wanted: range) -> Iterator[np.ndarray]:
        return (self._opening[n] if n in self._opening else self._picture(n) for n in wanted)

    def _picture(self, index: int) -> np.ndarray:
        key = int(self._keys[np.searchsorted(self._keys, index, "right") - 1])
        if not key <= self._next <= index:
            self._pictures, self._next = self._from(key), key
        skipped, self._next = index - self._next, index + 1
        picture = next(itertools.islice(self._pictures, skipped, None), None)
        if picture is None:
            raise EOFError(f"frame {index} cannot be decoded")
        values = self._converter.reformat(picture, **self._layout).to_ndarray()
        if (index + 1) * values.nbytes <= KEPT_BYTES:
            self._opening[index] = values.copy()
        return values

    def _from(self, key: int) -> Iterator[Any]:
        with _opened(self._path) as file:
            stream = file.streams.video[0]
            stream.codec_context.thread_type = "AUTO"
            if key:
                file.seek(int(self._times[key]), stream=stream)
            yield from (p for p in file.decode(stream) if not key or p.pts >= self._times[key])
