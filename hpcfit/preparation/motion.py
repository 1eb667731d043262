"""Recognises a dye-free motion signal, and finds when each pixel contracts.

Such a signal is the tissue's speed without its sign, so it has one hump for the contraction and
one for the relaxation.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from hpcfit.analysis import waveforms
from hpcfit.analysis.rotors import harmonic, windings
from hpcfit.measurements.recording import PATCH_FRAMES

LEAST_FUNDAMENTAL = 0.08  # of the humps' power
SPECKLE = 0.12  # the share by which a pixel's amplitude differs from those around it
HUMP = 0.15  # of the mean cycle's range, above the dip beside it
RIPPLE = 0.25  # likewise: how far its few harmonics may ring in a long rest
ORDERS = np.arange(1, 6)  # the harmonics of a mean cycle
ANGLES = np.linspace(0, 2 * np.pi, 120, endpoint=False)


@dataclass(frozen=True)
class Cycle:
    """A contraction `begins` and `turns` into relaxation at these phases of its `period`.

    `first` is each pixel's phase in the first frame, which is known where the humps are `strong`.
    """

    period: float
    begins: float
    turns: float
    first: np.ndarray
    strong: np.ndarray

    def phases(self, frames: int) -> np.ndarray:
        return 2 * np.pi * np.arange(frames)[:, None, None] / self.period + self.first

    @property
    def contraction(self) -> float:
        """As a share of the cycle."""
        return (self.turns - self.begins) / (2 * np.pi) % 1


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
    return period, humps, beats, _where_strong(humps)


def _where_strong(wave: np.ndarray) -> np.ndarray:
    return ndimage.binary_fill_holes(np.abs(wave) > 0.35 * np.quantile(np.abs(wave), 0.9))


def turns_twice(v: np.ndarray) -> bool:
    """Whether the strongest frequency winds twice round a core, and half of it once."""
    if min(v.shape[1:]) < 16 or len(v) < 16:
        return False
    _, humps, beats, strong = _waves(v)
    twice, once = (_net_winding(wave, strong)[0] for wave in (humps, beats))
    power = [np.sum(np.abs(wave[strong]) ** 2) for wave in (beats, humps)]
    return abs(once) == 1 and twice == 2 * once and power[0] > LEAST_FUNDAMENTAL * power[1]


def rotor_cycle(v: np.ndarray) -> Cycle:
    """From (time, y, x) speeds. The humps lie near 0, after the longer rest, and near pi."""
    from skimage.restoration import unwrap_phase

    period, humps, beats, strong = _waves(v)
    turns, core = _net_winding(humps, strong)
    y, x = np.indices(strong.shape) - core[:, None, None]
    around = turns // 2 * np.arctan2(y, x)
    level = np.ma.masked_array(np.angle(humps * np.exp(-2j * around)), ~strong)
    first = np.ma.filled(unwrap_phase(level), 0) / 2 + around
    first += np.pi * (np.sum((beats * np.exp(-1j * first)).imag[strong]) > 0)
    aligned = [harmonic(v, 2 * period / n, 0) * np.exp(-1j * n * first) for n in ORDERS]
    shape = _cycle_of(np.sum(aligned, (1, 2), where=strong) * (period > ORDERS))
    dips = shape.reshape(2, -1).argmin(1) + np.array([0, len(shape) // 2])
    begins, turns_at = _steeper_first(shape, dips)
    return Cycle(2 * period, begins, turns_at, first, strong)


def _cycle_of(harmonics: np.ndarray) -> np.ndarray:
    return (np.exp(1j * np.outer(ANGLES, ORDERS)) @ harmonics).real


def _dips(shape: np.ndarray) -> np.ndarray:
    from scipy.signal import find_peaks

    dips = find_peaks(-np.tile(shape, 3), prominence=HUMP * np.ptp(shape))[0]
    return dips[dips // len(shape) == 1] - len(shape)


def _steeper_first(shape: np.ndarray, dips: np.ndarray) -> list[float]:
    """The dips' phases. A contraction follows an upstroke, and so sets in more abruptly."""
    steepest = np.argmax(np.roll(shape, -1) - shape)
    return ANGLES[dips[np.argsort((steepest - dips) % len(shape))]].tolist()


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


def two_humps(v: np.ndarray, is_legacy: bool = False) -> Cycle | None:
    """If the mean cycle has two.

    Up to `defaults` 5, the contraction is the hump that follows the longer rest.
    """
    width = min(v.shape[1:]) / 20
    local = ndimage.gaussian_filter(np.nan_to_num(v[:PATCH_FRAMES]), (0, width, width))
    traces = waveforms.some_traces(local)
    if not traces.size:
        return None
    steady = waveforms.detrended(traces.astype(float), 0)
    steady = steady[:, waveforms.stronger(steady)]
    lag, likeness = waveforms.repetition(steady)
    if likeness < 0.2 or lag < 2 * len(ORDERS) + 2:
        return None

    def harmonics(period: float) -> np.ndarray:
        return np.exp(-2j * np.pi * np.outer(ORDERS, np.arange(len(steady))) / period) @ steady

    period = max(lag + np.linspace(-1, 1, 41), key=lambda x: np.sum(np.abs(harmonics(x)) ** 2))
    found = harmonics(period)
    shape = _cycle_of(np.mean(found * np.exp(-1j * ORDERS[:, None] * np.angle(found[0])), 1))
    if len(dips := _dips(shape)) > 2 and not is_legacy:
        dips = _dips(np.maximum(shape, shape.min() + RIPPLE * np.ptp(shape)))
    if len(dips) != 2:
        return None
    by_rest = sorted(ANGLES[dips].tolist(), key=np.cos)  # the fundamental is lowest there
    begins, turns = by_rest if is_legacy else _steeper_first(shape, dips)
    wave = harmonic(v, period, width)
    return Cycle(float(period), begins, turns, np.angle(wave), _where_strong(wave))
