"""The few numbers by which one forecast is compared with many others."""

import numpy as np

MOST_CELLS = 1024
MOST_VALUES = 2**24
LEAST_PEAK = 0.3  # of a cell that was excited; not every model peaks at 1


class Traces:
    """The voltage in every frame, at a fixed random sample of the `tissue` that lasts to the end.

    `v` is that of frame 0. They take at most 64 MB.
    """

    def __init__(self, v: np.ndarray, tissue: np.ndarray, frames: int) -> None:
        cells = np.flatnonzero(tissue)
        count = min(len(cells), MOST_CELLS, max(1, MOST_VALUES // (frames + 1)))
        self._tissue, self._cells = tissue, np.random.default_rng(0).choice(cells, count, False)
        self._values = np.empty((frames + 1, count), np.float32)
        self.add(0, v)

    def add(self, frame: int, v: np.ndarray) -> None:
        self._values[frame], self._last = np.ravel(v)[self._cells], v

    def outcomes(self, start: float, dt: float) -> dict[str, float | None]:
        """A beat is a rise through half of the usual peak. Activity is sought in every cell."""
        v, peaks = self._values, self._values.max(0)
        level = float(np.median(peaks[peaks > LEAST_PEAK]) if peaks.max() > LEAST_PEAK else 1) / 2
        cell, frame = np.nonzero(np.diff(v > level, axis=0).T)
        before, after = v[frame, cell].astype(float), v[frame + 1, cell]
        times, rises = start + dt * (frame + (level - before) / (after - before)), after > level
        whole = np.flatnonzero(rises[:-1] & (np.diff(cell) == 0))
        last = whole[np.diff(cell[whole], append=-1) != 0]
        counts = np.bincount(cell[rises], minlength=len(peaks))
        return {
            "active_at_end": int(np.any((self._last > level) & self._tissue)),
            "beats": int(np.quantile(counts, 0.5, method="lower")),
            "last_activation": float(times[rises].max()) if rises.any() else None,
            "apd50": float(np.median(times[last + 1] - times[last])) if last.size else None,
        }
