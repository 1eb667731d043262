"""From a file to a recording: its channel, its axes and its scales."""

from hpcfit.io.formats.known import open_array
from hpcfit.io.readers.opening import MIN_FRAMES, as_mask, open_recording

__all__ = ["MIN_FRAMES", "as_mask", "open_array", "open_recording"]
