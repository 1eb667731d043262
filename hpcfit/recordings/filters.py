"""Gaussian smoothing of movies that have gaps."""

import dataclasses

import numpy as np
from scipy import ndimage

from hpcfit.recordings.recording import Recording, Region


def smoothed(v: np.ndarray, space: float, time: float = 0.0, fill: bool = False) -> np.ndarray:
    """Of (time, *space). NaN has no weight, and stays unless it is to be filled."""
    known, widths = np.isfinite(v), (time, *[space] * (v.ndim - 1))
    if known.all():
        return ndimage.gaussian_filter(v, widths, mode="nearest")
    sums = ndimage.gaussian_filter(np.where(known, v, 0), widths, mode="nearest")
    weights = ndimage.gaussian_filter(known.astype(np.float32), widths, mode="nearest")
    return sums / np.where((weights > 0.05) & (known | fill), weights, np.nan)


def smoothed_recording(recording: Recording, width: float) -> Recording:
    def source(frames: slice, region: Region) -> np.ndarray:
        return smoothed(recording.read(frames), width)[(slice(None), *region)]

    return dataclasses.replace(recording, source=source) if width else recording


def filled_from_nearest(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    return values[tuple(ndimage.distance_transform_edt(~known, None, False, True))]
