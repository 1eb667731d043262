"""A motion signal as it is fitted: on the model's cells, with little grain and an even mean."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from hpcfit.analysis.phase import rotation_period
from hpcfit.measurements.recording import PATCH_FRAMES, Recording
from hpcfit.numerics.filters import smoothed, width_to_average
from hpcfit.preparation.resampling import on_view
from hpcfit.preparation.scales import white_noise

MEAN = 0.4  # with which the humps are about as tall as a voltage
GRAIN = 0.03  # the noise that smoothing leaves


@dataclass(frozen=True)
class Speeds:
    """`width` is that of the smoothing, in cells. `period` is that of the twitch, if it has one."""

    recording: Recording
    width: float
    period: float | None

    @classmethod
    def beside(cls, twitch: Recording, pixels: Recording) -> "Speeds":
        """From the signal's `pixels`, wherever its `twitch` is known."""
        voltage = twitch.read()
        v = on_view(pixels, twitch).read() + 0 * voltage
        # Speckle lasts for several frames, so only its roughness in space shows it.
        grain = max(white_noise(frame) for frame in _evened(v[:PATCH_FRAMES]))
        width = width_to_average(grain / GRAIN)
        values = _evened(smoothed(v, width))
        recording = dataclasses.replace(twitch, source=lambda t, at: values[(t, *at)])
        period = rotation_period(voltage) * twitch.dt
        return cls(recording, width, period if np.isfinite(period) else None)


def _evened(v: np.ndarray) -> np.ndarray:
    mean = np.nansum(v, 0) / np.maximum(np.isfinite(v).sum(0), 1)
    return (MEAN * v / np.where(mean > 0, mean, np.nan)).astype(np.float32)
