"""A sheet whose beats all take one path, as the cable that runs along it.

The pixels that a wave reaches together are averaged. That has next to no noise, costs little to
simulate, and keeps all that the beats say of the kinetics.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.measurements.recording import Recording
from hpcfit.preparation.pacing import Pacing, entry_of
from hpcfit.preparation.resampling import cached, resampled
from hpcfit.preparation.scales import Scales
from hpcfit.preparation.uneven_pacing import ALIKE, UnevenPacing

FEWEST_CELLS = 12
WEAKEST_FIBRES = 0.1  # a start nearer to isotropy would not grow


@dataclass(frozen=True, eq=False)
class WavePath:
    """The `cable` and its `pacing`, and the sheet's diffusion as factors on the cable's.

    `arrival` is the first beat's on the sheet, by which its pixels are grouped.
    """

    cable: Recording
    pacing: UnevenPacing
    arrival: np.ndarray
    across: float
    along: float
    fibre_angle: float

    @classmethod
    def of(
        cls, sheet: Recording, pacing: UnevenPacing, scales: Scales, like: "WavePath | None" = None
    ) -> "WavePath | None":
        """None if the beats come from several sites, or cross the view within a few cells.

        A path that is `like` another recording's has the same cells, if the beats come alike.
        """
        if not sheet.is_sheet or len({beat.site for beat in pacing.beats}) > 1:
            return None
        arrivals = [resampled(x.arrival, pacing.view, sheet) for x in pacing.beats]
        guide = like.arrival if like else arrivals[0]
        is_seen = np.isfinite(sheet.read(slice(8))).any(0) & np.isfinite(guide + arrivals[0])
        is_seen &= True if sheet.mask is None else sheet.mask
        spacing, times = min(sheet.spacing), guide[is_seen]
        if like and not np.corrcoef(times, arrivals[0][is_seen])[0, 1] > ALIKE:
            return None
        cells = np.rint((times - times.min()) * scales.speed / spacing).astype(int)
        if (count := int(cells.max()) + 1) < FEWEST_CELLS:
            return None

        def mean(picture: np.ndarray) -> np.ndarray:
            values = picture[is_seen]
            known = np.isfinite(values)
            sums, counts = (np.bincount(cells[known], x, count) for x in (values[known], None))
            return sums / np.where(counts > 0, counts, np.nan)

        def filled(values: np.ndarray) -> np.ndarray:
            known = np.flatnonzero(np.isfinite(values))
            return np.interp(np.arange(count), known, values[known])

        def source(frames: slice, region: tuple[slice, ...]) -> np.ndarray:
            movie = np.reshape([mean(frame) for frame in sheet.read(frames)], (-1, count))
            return movie[(slice(None), *region)].astype(np.float32)

        view: Any = {"shape": (count,), "spacing": (spacing,), "origin": (0.0,), "mask": None}
        cable = cached(dataclasses.replace(sheet, source=source, descending=(), **view))
        each = [filled(mean(arrival)) for arrival in arrivals]
        entry = entry_of(each[0], np.ones(count, bool), scales.rise_length / spacing)
        beats = tuple(Pacing(cable, pacing.period, x, entry, (0.0,), False) for x in each)
        along = dataclasses.replace(pacing, **vars(beats[0]), beats=beats)
        slowness = np.stack(np.gradient(guide, *sheet.spacing))[:, is_seen] * scales.speed
        return cls(cable, along, guide, *_fibres(slowness))


def _fibres(slowness: np.ndarray) -> tuple[float, float, float]:
    """The tensor M for which s^T M s = 1, of the slownesses s, which is isotropic if in doubt."""
    size = np.hypot(*slowness)
    y, x = slowness[:, (size > 0.3) & (size < 3)]
    terms = np.stack([x * x + y * y, x * x - y * y, 2 * x * y], 1)
    doubt = np.diag([1e-6, 0.02, 0.02]) * max(len(terms), 1)
    mean, *uneven = np.linalg.solve(terms.T @ terms + doubt, terms.sum(0))
    mean = float(np.clip(mean, 0.3, 3))
    excess = float(np.clip(np.hypot(*uneven) / mean, WEAKEST_FIBRES / 2, 0.8))
    angle = float(np.degrees(np.arctan2(uneven[1], uneven[0]) / 2))
    return mean * (1 - excess), mean * (1 + excess), angle
