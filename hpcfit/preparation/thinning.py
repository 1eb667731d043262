"""A trace that was sampled far faster than its beats need, as means over several samples."""

import dataclasses

import numpy as np
from scipy import ndimage

from hpcfit.analysis.waveforms import detrended, without_gaps
from hpcfit.measurements.recording import Recording

ENOUGH = 200  # samples in an action potential
SURVEYED = 100 * ENOUGH  # several beats, however slow the pacing
LOST = 0.02  # of the variance; a wandering baseline can pass for long beats
LOOKED_AT = 2**21  # samples


def thinned(trace: Recording) -> Recording:
    trace = dataclasses.replace(trace, surveyed=SURVEYED)
    if trace.frames < 4 * ENOUGH:
        return trace
    v = detrended(without_gaps(trace.read(slice(LOOKED_AT))[:, None]))[:, 0]
    calm = ndimage.uniform_filter1d(v, ENOUGH // 10)
    factor = int(_samples_a_beat(calm) / ENOUGH)
    while factor > 1 and np.var(calm - ndimage.uniform_filter1d(calm, factor)) > LOST * calm.var():
        factor //= 2
    if factor < 2:
        return trace

    def source(frames: slice, _: object) -> np.ndarray:
        blocks = trace.read(slice(factor * frames.start, factor * frames.stop)).reshape(-1, factor)
        known = np.isfinite(blocks).sum(1)
        return np.nansum(blocks, 1) / np.where(known, known, np.nan)

    return dataclasses.replace(
        trace.crop(slice(0, trace.frames - factor + 1, factor)),
        source=source,
        start=trace.start + trace.dt * (factor - 1) / 2,
        notes=(*trace.notes, f"every {factor} samples are averaged"),
    )


def _samples_a_beat(calm: np.ndarray) -> float:
    """The usual stay on the rarer side of half height, so that the polarity need not be known."""
    is_high = calm > np.quantile(calm, [0.01, 0.99]).mean()
    changes = np.flatnonzero(np.diff(is_high))
    stays = np.sort(np.diff(changes)[is_high[changes[:-1] + 1] == (is_high.mean() < 0.5)])
    # The median sample's, as noise makes many brief stays.
    return float(stays[np.searchsorted(np.cumsum(stays), stays.sum() / 2)]) if stays.size else 0.0
