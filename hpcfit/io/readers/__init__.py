"""Opens movies in the formats that labs have. Nothing here unpickles."""

from hpcfit.io.readers.opening import MIN_FRAMES, as_mask, open_array, open_recording

__all__ = ["MIN_FRAMES", "as_mask", "open_array", "open_recording"]
