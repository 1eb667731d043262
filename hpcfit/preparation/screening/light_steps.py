"""Steps in the light that are no larger than the waves, and so hide among them."""

import numpy as np
from scipy import ndimage

from hpcfit.analysis import waveforms

STEP = 0.2  # of a block's range, in one frame
SAME_LEVEL = 0.3  # of the step that leads to it


def in_stepped_light(traces: np.ndarray) -> np.ndarray:
    """The frames of (time, block) that steps of the whole view part from its usual level.

    Under field stimulation the upstrokes are such steps too. But taking those out leaves a
    staircase of decays, and taking out the light's leaves the waves.
    """
    none = np.zeros(len(traces), bool)
    steady = waveforms.detrended(traces)
    strong = waveforms.stronger(steady)
    scaled = traces[:, strong] / np.ptp(traces[:, strong], axis=0).clip(1e-300)
    moves = np.diff(scaled, axis=0)
    common = np.median(moves, 1)
    trend = ndimage.median_filter(common, 7, mode="mirror")
    jumps = common - trend
    least = np.maximum(max(STEP, 10 * np.median(np.abs(jumps))), 3 * np.abs(trend))
    is_step = (np.abs(jumps) > least) & (np.mean(moves * jumps[:, None] > 0, 1) > 0.8)
    if not is_step.any():
        return none
    moves[is_step] = trend[is_step, None]
    if not _are_waves(np.cumsum(moves, 0)):
        return none
    levels, level = [0.0], 0.0
    by_frame = np.zeros(len(traces))
    for frame in np.flatnonzero(is_step):
        level += jumps[frame]
        nearest = min(levels, key=lambda known: abs(known - level))
        level = nearest if abs(nearest - level) < SAME_LEVEL * abs(jumps[frame]) else level
        levels += [level] * (level not in levels)
        by_frame[frame + 1 :] = level
    found, counts = np.unique(by_frame, return_counts=True)
    return by_frame != found[counts.argmax()] if counts.max() > 0.4 * len(traces) else none


def _are_waves(mended: np.ndarray) -> bool:
    """Whether they still rise and fall, well above their noise, and within their old range of 1."""
    swings = np.median(waveforms.swings(mended), 1)
    steady = waveforms.detrended(mended)
    return bool(
        swings.max() < 1.1
        and swings.min() > 0.5 * swings.max()
        and waveforms.autocorrelation(steady)[1] > 0.3
    )
