"""Video files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.io.formats import lazy
from hpcfit.io.formats.images import _grey
from hpcfit.io.formats.stored import Stored, camera_scales

CONTAINERS = (".mp4", ".mov", ".avi", ".gif")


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

    return Stored(
        values=lazy.frames(decode, shape),
        axes=("time", "y", "x"),
        scales=camera_scales("its playback rate", time=interval),
    )
