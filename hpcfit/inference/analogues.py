"""A state for a recording's first frame, patched together from the later ones that are like it.

No filter knows the hidden fields at its start. But each place goes through its cycle again later,
even where the pattern as a whole never repeats, and by then the filter does know them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hpcfit.numerics.filters import smoothed

SEAM = 1.0  # pixels, over which two patches are blended


@dataclass(frozen=True)
class Analogues:
    """For each pixel, the frame at which its neighbourhood does most nearly as at the first."""

    frames: np.ndarray

    @classmethod
    def find(
        cls,
        read: Callable[[int], np.ndarray],
        first: int,
        candidates: range,
        lags: Sequence[int],
        width: float,
    ) -> "Analogues":
        """Compares each frame and those `lags` after it, under a Gaussian of `width` pixels."""
        opening = np.array([read(first + lag) for lag in lags])
        best, least = np.full(opening.shape[1:], candidates[0]), np.full(opening.shape[1:], np.inf)
        for frame in candidates:
            squares = (np.array([read(frame + lag) for lag in lags]) - opening) ** 2
            # A gap counts as a poor match, so that a lost frame is no analogue.
            squares = np.where(np.isnan(opening), 0, np.nan_to_num(squares, nan=0.1))
            distance = smoothed(squares.sum(0)[None], width)[0]
            best, least = np.where(distance < least, frame, best), np.minimum(distance, least)
        return cls(best)

    def __contains__(self, frame: int) -> bool:
        return bool((self.frames == frame).any())

    def share(self, frame: int, cells: int) -> np.ndarray:
        """The weight of this frame's state, with `cells` along a pixel's side. All sum to one."""
        is_chosen = (self.frames == frame).repeat(cells, 0).repeat(cells, 1).astype(np.float32)
        if frame not in self:
            return is_chosen
        return ndimage.gaussian_filter(is_chosen, SEAM * cells, mode="nearest")
