"""When each cell is excited."""

import numpy as np


def activation_map(v: np.ndarray, level: float = 0.5) -> np.ndarray:
    """The frame, interpolated, at which each cell first exceeds `level`; NaN if it never does."""
    above = v > level
    first = above.argmax(0)[None]
    after, before = (np.take_along_axis(v, i, 0)[0] for i in (first, np.maximum(first - 1, 0)))
    overshoot = np.where(first[0] > 0, (after - level) / np.maximum(after - before, 1e-9), 0)
    return np.where(above.any(0), first[0] - overshoot, np.nan)
