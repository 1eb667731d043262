"""Turns a dye-free motion signal into one wave a cycle.

Such a signal is the tissue's speed without its sign, so it has one hump for the contraction and
one for the relaxation. Giving the second its sign back and integrating yields the twitch.
"""

import numpy as np
from scipy import ndimage

from hpcfit.analysis.rotors import harmonic, windings

LEAST_FUNDAMENTAL = 0.08  # of the humps' power


def hump_period(v: np.ndarray) -> float:
    """In frames: the strongest, of those that repeat at least three times."""
    traces = np.nan_to_num(v.reshape(len(v), -1)[:, :: max(1, v[0].size // 2000)])
    power = np.sum(np.abs(np.fft.rfft(traces - traces.mean(0), 16 * len(v), axis=0)) ** 2, 1)
    power[: 16 * 2] = 0
    return 16 * len(v) / max(1, int(power.argmax()))


def _net_winding(wave: np.ndarray, tissue: np.ndarray) -> tuple[int, np.ndarray]:
    """Within the tissue, and the mean place of its singularities."""
    turns = windings(np.angle(wave)) * ndimage.binary_erosion(tissue, iterations=3)[1:, 1:]
    total = int(turns.sum())
    places = np.argwhere(turns * total > 0) + 0.5
    return total, places.mean(0) if total else np.zeros(2)


def _waves(v: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The humps' period; their wave and that of half their rate; and where they are strong."""
    period, width = hump_period(v), min(v.shape[1:]) / 40
    humps, beats = harmonic(v, period, width), harmonic(v, 2 * period, 2 * width)
    strong = ndimage.binary_fill_holes(np.abs(humps) > 0.35 * np.quantile(np.abs(humps), 0.9))
    return period, humps, beats, strong


def looks_like_motion(v: np.ndarray) -> bool:
    """Whether the strongest frequency winds twice round a core, and half of it once."""
    if min(v.shape[1:]) < 16 or len(v) < 16:
        return False
    _, humps, beats, strong = _waves(v)
    twice, once = (_net_winding(wave, strong)[0] for wave in (humps, beats))
    power = [np.sum(np.abs(wave[strong]) ** 2) for wave in (beats, humps)]
    return abs(once) == 1 and twice == 2 * once and power[0] > LEAST_FUNDAMENTAL * power[1]


def twitch(v: np.ndarray) -> np.ndarray:
    """From (time, y, x) speeds. Where the tissue rests longest, a contraction follows."""
    from skimage.restoration import unwrap_phase

    period, humps, beats, strong = _waves(v)
    turns, core = _net_winding(humps, strong)
    y, x = np.indices(strong.shape) - core[:, None, None]
    around = turns // 2 * np.arctan2(y, x)
    level = np.ma.masked_array(np.angle(humps * np.exp(-2j * around)), ~strong)
    half = np.ma.filled(unwrap_phase(level), 0) / 2 + around
    phase = np.pi * np.arange(len(v))[:, None, None] / period + half
    if np.sum((beats * np.exp(-1j * half)).imag[strong]) > 0:
        phase += np.pi
    speed = np.nan_to_num(v - np.fmin.reduce(v))
    signed = speed * np.cos(phase)
    whole = max(1, round(2 * period * max(1, len(v) // (2 * period))))
    signed -= signed[:whole].mean(0)
    integral = (np.cumsum(signed, 0) - signed / 2) * strong
    return np.where(np.isfinite(v), integral, np.nan).astype(np.float32)
