"""Which way the spikes point, from the waveform alone."""

from dataclasses import dataclass

import numpy as np

from hpcfit.analysis import waveforms
from hpcfit.numerics.filters import smoothed
from hpcfit.preparation.scales import noise_level

CLEAR = 0.15  # a skewness


@dataclass(frozen=True)
class Polarity:
    sign: int
    is_clear: bool


def find_polarity(v: np.ndarray, is_grid: bool = True) -> Polarity:
    """An upstroke is steeper than the repolarisation. Where it is not, rest outlasts the spikes.

    Each trace has one vote, so that a few wild ones decide nothing.
    """
    traces = waveforms.some_traces(v)
    if not traces.size:
        return Polarity(1, False)
    if is_grid and noise_level(v[:64]) > 0.2 * np.median(np.nanstd(traces, 0)):
        traces = waveforms.some_traces(smoothed(v, 1.0))
    steepness = float(np.nanmedian(waveforms.asymmetry(traces)))
    if abs(steepness) > CLEAR:
        return Polarity(int(np.sign(steepness)), True)
    steady = waveforms.detrended(waveforms.without_spikes(waveforms.without_gaps(traces)))
    steady = steady[:, waveforms.stronger(steady)]
    brevity = np.median(np.mean(steady**3, 0) / np.maximum(steady.std(0), 1e-100) ** 3)
    return Polarity(1 if steepness + brevity / 4 >= 0 else -1, False)
