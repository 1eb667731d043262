"""Smoothing of movies that have gaps, and the weights between two grids."""

import math

import numpy as np
from scipy import ndimage


def smoothed(v: np.ndarray, space: float, time: float = 0.0, fill: bool = False) -> np.ndarray:
    """Of (time, *space). NaN has no weight, and stays unless it is to be filled."""
    known, widths = np.isfinite(v), (time, *[space] * (v.ndim - 1))
    if known.all():
        return ndimage.gaussian_filter(v, widths, mode="nearest")
    sums = ndimage.gaussian_filter(np.where(known, v, 0), widths, mode="nearest")
    weights = ndimage.gaussian_filter(known.astype(np.float32), widths, mode="nearest")
    return sums / np.where((weights > 0.05) & (known | fill), weights, np.nan)


def width_to_average(factor: float) -> float:
    """Of a Gaussian that lowers a picture's white noise by this factor; at most 3 cells."""
    return round(min(3.0, factor / (2 * math.sqrt(math.pi))), 1)


def overlaps(old: np.ndarray, new: np.ndarray, old_width: float, new_width: float) -> np.ndarray:
    """Weights (new, old) between cells with these centres: means going coarser, linear going finer.

    They are two cells' overlap, with neither taken as narrower than an old one. A row adds up to 1,
    or to 0 beyond the old cells.
    """
    reach = (old_width + max(old_width, new_width)) / 2 - np.abs(new[:, None] - old)
    weights = np.clip(reach / old_width, 0, 1).astype(np.float32)
    weights[weights < 1e-4] = 0
    return weights / np.maximum(weights.sum(1, keepdims=True), 1e-9)


def filled_from_nearest(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    return values[tuple(ndimage.distance_transform_edt(~known, None, False, True))]
