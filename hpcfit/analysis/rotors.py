"""Where a recording's waves turn, and how far the tissue must reach beyond the view for that."""

import math

import numpy as np
from scipy import ndimage

from hpcfit.numerics.filters import smoothed

TOP = 0.01


def windings(phase: np.ndarray) -> np.ndarray:
    """How often the phase turns round each square of four cells, from x towards y."""
    a, b, c, d = phase[..., :-1, :-1], phase[..., :-1, 1:], phase[..., 1:, 1:], phase[..., 1:, :-1]
    turns = sum((step + np.pi) % (2 * np.pi) - np.pi for step in (b - a, c - b, d - c, a - d))
    return np.rint(np.nan_to_num(turns) / (2 * np.pi)).astype(int)


def harmonic(v: np.ndarray, period: float, width: float) -> np.ndarray:
    """Each pixel's complex amplitude at this period, in frames, smoothed over `width` cells."""
    angles = 2 * np.pi * np.arange(len(v)) / period
    basis = np.stack([np.cos(angles), -np.sin(angles), np.ones(len(v))], 1)
    parts = np.tensordot(np.linalg.pinv(basis)[:2], np.nan_to_num(v), 1)
    return ndimage.gaussian_filter(parts[0] + 1j * parts[1], width)


def rotor_tip(v: np.ndarray, period: float) -> np.ndarray | None:
    """The centroid of the top 1% of the mean gradient, in cells; None without a rotor.

    Only cells near the one phase singularity count, as noise and edges have gradients too.
    """
    seen = np.isfinite(v).any(0)
    wave = harmonic(v, period, max(1.0, min(seen.shape) / 40))
    inner = ndimage.binary_erosion(ndimage.binary_closing(seen, iterations=2), iterations=1)
    cores = np.argwhere((windings(np.angle(wave)) != 0) & inner[1:, 1:])
    near = min(seen.shape) / 8
    if not len(cores) or np.ptp(cores, axis=0).max() > near:
        return None
    slopes = np.hypot(*np.gradient(smoothed(v, 1.0, fill=True), axis=(1, 2)))
    steepness = np.nan_to_num(slopes).mean(0)
    cells = np.moveaxis(np.indices(seen.shape), 0, -1)
    steepness[np.linalg.norm(cells - cores.mean(0), axis=-1) > near] = 0
    return cells[steepness >= np.quantile(steepness, 1 - TOP)].mean(0)


def centring_margins(tip: np.ndarray, tissue: np.ndarray) -> tuple[tuple[int, int], ...]:
    """The least that put the tip in the central third, on sides where the tissue goes on."""
    margins = []
    for axis, (x, n) in enumerate(zip(tip, tissue.shape, strict=True)):
        needed = (n - 3 * x) / 2, (n - 3 * (n - 1 - x)) / 2
        is_open = (np.take(tissue, end, axis).mean() > 0.3 for end in (0, -1))
        before, after = (
            max(0, math.ceil(m)) * bool(o) for m, o in zip(needed, is_open, strict=True)
        )
        margins.append((before, after))
    return tuple(margins)
