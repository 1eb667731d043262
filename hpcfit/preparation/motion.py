"""Turns a dye-free motion signal into one wave a cycle.

Such a signal is the tissue's speed without its sign, so it has one hump for the contraction and
one for the relaxation. Giving the second its sign back and integrating yields the twitch.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from hpcfit.analysis import waveforms
from hpcfit.analysis.rotors import harmonic, windings
from hpcfit.preparation.scales import PATCH_FRAMES

LEAST_FUNDAMENTAL = 0.08  # of the humps' power
SPECKLE = 0.12  # the share by which a pixel's amplitude differs from those around it
HUMP = 0.15  # of the mean cycle's range, above the dip beside it
HARMONICS, ANGLES = 5, 120


@dataclass(frozen=True)
class Cycle:
    """A contraction `begins` and `turns` into relaxation at these phases of its `period`."""

    period: float
    begins: float
    turns: float


def hump_period(v: np.ndarray) -> float:
    """In frames: the strongest, of those that repeat at least three times."""
    traces = np.nan_to_num(v.reshape(len(v), -1)[:, :: max(1, v[0].size // 2000)])
    # The spectrum is refined through the autocorrelation, and so only once for all traces.
    likeness = fft.irfft(np.sum(np.abs(fft.rfft(traces - traces.mean(0), 2 * len(v), 0)) ** 2, 1))
    power = fft.rfft(likeness[: len(v)].astype(float), 16 * len(v)).real - likeness[0] / 2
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


def turns_twice(v: np.ndarray) -> bool:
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


def is_speckle(v: np.ndarray) -> bool:
    """Whether it is dark at rest and grainy in between, as differences between frames are."""
    if min(v.shape) < 16:
        return False
    v = np.nan_to_num(v[:PATCH_FRAMES])
    mean, width = v.mean(0), min(v.shape[1:]) / 20
    around = ndimage.gaussian_filter(mean, 1.5)
    strong = around > 0.5 * np.quantile(around, 0.9)
    if v.min() < 0 or not strong.any():
        return False
    if np.median(np.abs(mean - around)[strong] / around[strong]) < 0.675 * SPECKLE:
        return False
    local = ndimage.gaussian_filter(v, (0, width, width))[:, strong]
    return bool(np.median(local.min(0) / local.max(0)) < 0.4)


def two_humps(v: np.ndarray) -> Cycle | None:
    """If the mean cycle has two. The contraction is the one that follows the longer rest."""
    from scipy.signal import find_peaks

    width = min(v.shape[1:]) / 20
    local = ndimage.gaussian_filter(np.nan_to_num(v[:PATCH_FRAMES]), (0, width, width))
    traces = waveforms.some_traces(local)
    if not traces.size:
        return None
    steady = waveforms.detrended(traces.astype(float), 0)
    steady = steady[:, waveforms.stronger(steady)]
    lag, likeness = waveforms.repetition(steady)
    if likeness < 0.2 or lag < 2 * HARMONICS + 2:
        return None
    orders = np.arange(1, HARMONICS + 1)

    def harmonics(period: float) -> np.ndarray:
        return np.exp(-2j * np.pi * np.outer(orders, np.arange(len(steady))) / period) @ steady

    period = max(lag + np.linspace(-1, 1, 41), key=lambda x: np.sum(np.abs(harmonics(x)) ** 2))
    found, angles = harmonics(period), np.linspace(0, 2 * np.pi, ANGLES, endpoint=False)
    aligned = np.mean(found * np.exp(-1j * orders[:, None] * np.angle(found[0])), 1)
    cycle = (np.exp(1j * np.outer(angles, orders)) @ aligned).real
    dips = find_peaks(-np.tile(cycle, 3), prominence=HUMP * np.ptp(cycle))[0]
    dips = dips[(dips >= ANGLES) & (dips < 2 * ANGLES)] - ANGLES
    if len(dips) != 2:
        return None
    begins, turns = sorted(angles[dips], key=np.cos)  # the fundamental is lowest in the rest
    return Cycle(float(period), float(begins), float(turns))


def paced_twitch(v: np.ndarray, cycle: Cycle) -> np.ndarray:
    """From (time, y, x) speeds. The relaxation is scaled to undo the contraction."""
    wave = harmonic(v, cycle.period, min(v.shape[1:]) / 20)
    phase = 2 * np.pi * np.arange(len(v))[:, None, None] / cycle.period + np.angle(wave)
    contracts = (phase - cycle.begins) % (2 * np.pi) < (cycle.turns - cycle.begins) % (2 * np.pi)
    speed = np.nan_to_num(v - np.fmin.reduce(v))
    whole = round(cycle.period * (len(v) // cycle.period))
    out, back = ((speed * part)[:whole].sum(0) for part in (contracts, ~contracts))
    signed = speed * np.where(contracts, 1, -out / np.maximum(back, 1e-30))
    strong = ndimage.binary_fill_holes(np.abs(wave) > 0.35 * np.quantile(np.abs(wave), 0.9))
    integral = (np.cumsum(signed, 0) - signed / 2) * strong
    return np.where(np.isfinite(v), integral, np.nan).astype(np.float32)
