"""Two pictures in one frame, as an image splitter or a pair of cameras makes them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hpcfit.analysis import waveforms

LINES = 12  # across the seam
LEAST_SHARE = 0.2  # of the tissue, on either side
UNANIMOUS = 0.7
SEAM = 4.0  # times the difference between the neighbours beside it


@dataclass(frozen=True)
class Halves:
    """The second begins at `cut` along `axis`. They are `opposed` if one is upside down."""

    axis: int
    cut: int
    opposed: bool


def find_halves(v: np.ndarray) -> Halves | None:
    """In (time, y, x)."""
    found = [_across(v, axis) for axis in (1, 0) if v.shape[axis + 1] >= 16]
    return max(filter(None, found), key=lambda halves: halves.opposed, default=None)


def _across(v: np.ndarray, axis: int) -> Halves | None:
    v = v if axis else v.transpose(0, 2, 1)
    bands = np.array_split(np.arange(v.shape[1]), min(LINES, v.shape[1]))
    lines = np.stack([v[:, band[len(band) // 2 :][:3]].mean(1) for band in bands], 1)
    shape, width = lines.shape[1:], lines.shape[2]
    if not np.isfinite(lines).any():
        return None
    traces = waveforms.without_gaps(lines.reshape(len(v), -1))
    # The brighter channel must not outshine the other, so coherence marks tissue, and not size.
    steady = waveforms.detrended(waveforms.without_spikes(traces))
    calm = ndimage.uniform_filter1d(steady, max(1, waveforms.memory(steady) // 2), axis=0)
    scaled = calm / np.maximum(np.sqrt(np.mean(np.diff(steady, axis=0) ** 2, 0)), 1e-300)
    coherence = scaled.std(0)
    is_tissue = coherence > np.quantile(coherence, 0.9) / 3
    is_tissue &= calm.std(0) > np.quantile(calm.std(0), 0.9) / 20
    if is_tissue.sum() < 16:
        return None
    signs = np.zeros(traces.shape[1])
    unit = steady[:, is_tissue] / steady[:, is_tissue].std(0)
    signs[is_tissue] = np.clip(np.nan_to_num(waveforms.asymmetry(unit)) / 0.3, -1, 1)
    tissue, votes = (x.reshape(shape).sum(0) for x in (is_tissue, signs))

    cuts = np.arange(1, width)
    before, leaning = np.cumsum(tissue)[:-1], np.cumsum(votes)[:-1]
    after = tissue.sum() - before
    is_possible = np.minimum(before, after) >= LEAST_SHARE * tissue.sum()
    sides = leaning / np.maximum(before, 1), (votes.sum() - leaning) / np.maximum(after, 1)
    opposition = np.where(sides[0] * sides[1] < 0, np.minimum(*np.abs(sides)), 0) * is_possible
    steps = np.median(np.sqrt(np.mean(np.diff(traces.reshape(lines.shape)) ** 2, 0)), 0)
    beside = np.maximum(np.roll(steps, 2), np.roll(steps, -2))
    height = np.median(calm.std(0)[is_tissue])
    is_seam = (steps > np.maximum(SEAM * beside, height / 2)) & (np.abs(cuts / width - 0.5) < 0.1)
    is_masked = np.isnan(lines).all((0, 1))
    is_apart = (tissue[:-1] + tissue[1:] == 0) & (np.median(tissue[tissue > 0]) > 2)
    is_apart &= ~is_masked[1:]
    is_seam &= ~(is_masked[:-1] | is_masked[1:])
    is_border = is_possible & (is_seam | is_apart)
    if opposed := bool(opposition.max() > UNANIMOUS):
        is_near = opposition > 0.85 * opposition.max()
        is_border = is_near & is_border if (is_near & is_border).any() else is_near
    if not is_border.any():
        return None
    return Halves(axis, int(cuts[is_border][np.abs(cuts[is_border] - width / 2).argmin()]), opposed)
