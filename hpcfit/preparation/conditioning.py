"""Turns camera counts into a voltage that rests at 0 and peaks at 1."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hpcfit.geometry.view import Region
from hpcfit.measurements.recording import VALUES_A_READ, Recording
from hpcfit.preparation.polarity import find_polarity
from hpcfit.preparation.scales import NOISY, noise_level

DEAD_PIXEL = 0.1  # of the typical amplitude
LIT = 5.0  # times the amplitude: a baseline that is the dye's own light
TWO_RESTS = 1.6  # cycles, of which each half still holds some rest
STRAIGHTNESS = 2.0  # the weight of a bend in the baseline, beside a miss of one rest
LONG_BEAT = 1.5  # mean intervals, in a rhythm that does not repeat


@dataclass(frozen=True)
class Conditioning:
    """What was decided. The baseline is piecewise linear through `knots` values a pixel.

    Those follow the low values of equal blocks of frames, or else the frames of known `rests`.
    """

    sign: int
    knots: int
    typical_amplitude: float
    by_pixel: bool = True
    keeps_dead: bool = False
    bleaches: bool = False  # whether a wave's height follows a baseline that is far larger
    rests: tuple[range, ...] = ()

    def describe(self) -> str:
        drift = f"drift removed ({self.knots} knots)" if self.knots > 1 else "constant baseline"
        scaled = "each pixel scaled" if self.by_pixel else "one scale for all pixels"
        return f"spikes point {'up' if self.sign > 0 else 'down'}, {drift}, {scaled}"


def looks_scaled(patch: Recording, strict: bool = False) -> bool:
    """Whether the values are a model's voltage already, perhaps with noise.

    If `strict`, a noisy movie's active pixels must also rest at 0, and none may be stuck.
    """
    v = patch.read(slice(patch.surveyed))
    traces = v[:, np.isfinite(v).any(0)]
    peaks = np.fmax.reduce(traces)
    low, top = np.nanquantile(v, [0.02, 0.98])
    if not (-0.35 < low < 0.15 and top < 1.4 and peaks.max() > 0.5):
        return False
    spans = peaks - np.fmin.reduce(traces)
    if not strict or not spans.max() > 0 or noise_level(v) < NOISY / 2:
        return True
    active = traces[:, spans > 0.5 * spans.max()]
    return bool(np.median(_quantile(active, 0.05)) < 0.1 and spans.all())


def looks_treated(patch: Recording) -> bool:
    """Whether values between 0 and 1 are a camera's all the same, which another program scaled."""
    v = patch.read(slice(patch.surveyed))
    if len(v) < 16:
        return False
    traces = v[:, np.isfinite(v).any(0)]
    lows, peaks = np.fmin.reduce(traces), np.fmax.reduce(traces)
    spans = peaks - lows
    if spans.max() < 0.3:  # scaled as a whole, with the picture in it
        return True
    is_active = spans > 0.5 * spans.max()
    active = traces[:, is_active]
    heights = (active - lows[is_active]) / spans[is_active]
    polarity = find_polarity(v, patch.cloud is None)
    # A model's voltage may be seen only as it recovers, but it rests at its lowest.
    rests_low = np.mean(heights < 0.03) > max(0.2, np.mean(heights > 0.97))
    if polarity.sign < 0 and polarity.is_clear and not rests_low:
        return True
    # Scaled pixel by pixel, most touch the same two extremes, once each.
    once = [np.mean((active == extreme(active)).sum(0) == 1) for extreme in (np.nanmin, np.nanmax)]
    early, late = (_quantile(half, 0.05) for half in np.array_split(_smooth(active), 2))
    has_rested_twice = np.mean(np.fmax(early, late) < peaks[is_active] / 3) > 0.9
    drifts = has_rested_twice and abs(np.nanmedian(early - late)) > 0.08
    is_measured = noise_level(active) > 0.003
    is_many = is_active.sum() >= 16
    return bool(is_many and (min(once) > 0.2 or (is_measured and (drifts or not spans.all()))))


def decide(
    patch: Recording,
    polarity: str = "auto",
    drift: bool = True,
    irregular: bool = True,
    brief: bool = True,
) -> Conditioning:
    """Unless the rhythm may be `irregular`, drift is removed only where it repeats.

    Unless the recording may be `brief`, that takes two whole cycles.
    """
    v = patch.read(slice(patch.surveyed))
    traces = _smooth(v.reshape(len(v), -1)[:, np.isfinite(v).any(0).ravel()])
    # An upstroke is steeper than the repolarisation, whichever way it points.
    steep_rises = np.nansum((traces[2:] - traces[:-2]).astype(float) ** 3) >= 0
    sign = {"up": 1, "down": -1, "auto": 1 if steep_rises else -1}[polarity]
    cycles = patch.frames / _cycle_length(traces, irregular) if drift else 1
    knots = max(int(cycles), 2 if brief and cycles >= TWO_RESTS else 1)
    amplitude = _baseline_and_amplitude(sign * traces, max(1, knots * len(v) // patch.frames))[1]
    return Conditioning(sign, knots, float(np.quantile(amplitude, 0.9)))


def apply(recording: Recording, conditioning: Conditioning) -> Recording:
    """Each pixel is treated alone, so any region can be read without the rest."""

    @functools.lru_cache(maxsize=64)
    def levels(bounds: tuple[tuple[int, int], ...]) -> tuple[np.ndarray, np.ndarray]:
        strips = _strips(tuple(slice(*b) for b in bounds), recording.frames)
        traces = (conditioning.sign * _smooth(recording.read(region=strip)) for strip in strips)
        parts = [_baseline_and_amplitude(x, conditioning.knots, conditioning.rests) for x in traces]
        if not bounds:
            return parts[0]
        baselines, amplitudes = zip(*parts, strict=True)
        return np.concatenate(baselines, 1), np.concatenate(amplitudes)

    def source(frames: slice, region: Region) -> np.ndarray:
        knots, amplitude = levels(tuple((part.start, part.stop) for part in region))
        times = np.arange(frames.start, frames.stop)
        baseline = _interpolate(knots, times, recording.frames)
        alive = amplitude > DEAD_PIXEL * conditioning.typical_amplitude * (
            not conditioning.keeps_dead
        )
        scale = amplitude if conditioning.by_pixel else conditioning.typical_amplitude
        signal = conditioning.sign * recording.read(frames, region) - baseline
        if conditioning.bleaches:
            light = knots.mean(0)
            is_lit = np.abs(light) > LIT * amplitude
            signal /= np.where(is_lit, np.clip(baseline / np.where(is_lit, light, 1), 0.5, 2), 1)
        return signal / np.where(alive, scale, np.nan)

    return dataclasses.replace(recording, source=source)


def without_baseline(traces: np.ndarray, knots: int) -> np.ndarray:
    levels = _baseline_and_amplitude(_smooth(traces), knots)[0]
    return traces - _interpolate(levels, np.arange(len(traces)), len(traces))


def _strips(region: Region, frames: int) -> list[Region]:
    if not region or region[0].start == region[0].stop:
        return [region]
    rows, *others = region
    row_size = frames * math.prod(part.stop - part.start for part in others)
    step = max(1, VALUES_A_READ // max(1, row_size))
    firsts = range(rows.start, rows.stop, step)
    return [(slice(first, min(first + step, rows.stop)), *others) for first in firsts]


def _smooth(traces: np.ndarray) -> np.ndarray:
    """Blunts noise enough for quantiles to find the rest level and the peak."""
    padded = np.concatenate([traces[:1], traces, traces[-1:]])
    smoothed = (padded[:-2] + padded[1:-1] + padded[2:]) / 3
    return np.where(np.isnan(smoothed), traces, smoothed)


def _cycle_length(traces: np.ndarray, irregular: bool) -> float:
    """Frames that hold a time of rest: the dominant period, or else a long beat."""
    times = np.linspace(-1, 1, len(traces))
    filled = np.nan_to_num(traces - np.nanmean(traces, 0))
    trend = np.polynomial.polynomial.polyvander(times, 2)
    steady = filled - trend @ np.linalg.lstsq(trend, filled)[0]
    spectrum = np.mean(np.abs(np.fft.rfft(steady, 2 * len(traces), axis=0)) ** 2, 1)
    similarity = np.fft.irfft(spectrum)[: len(traces) * 2 // 3]
    later = np.where(np.cumsum(similarity < 0) > 0, similarity, 0)
    # Over less than the signal takes to forget itself, so that noise is not counted.
    calm = ndimage.uniform_filter1d(steady, int(np.argmax(similarity < 0)) // 3 + 1, axis=0)
    long_beat = LONG_BEAT * len(traces) / max(_beats(calm) * irregular, LONG_BEAT)
    # A meandering rotor may repeat best after many turns.
    is_periodic = later.max() > 0.2 * similarity[0] and later.argmax() < 2 * long_beat
    return float(later.argmax()) if is_periodic else long_beat


def _beats(steady: np.ndarray) -> float:
    """How often the stronger half of the traces rise from well below their mean to well above."""
    deviation = steady.std(0)
    is_strong = deviation >= np.median(deviation)
    sides = np.sign(steady) * (np.abs(steady) > deviation / 2)
    return float(np.median([np.sum(np.diff(x[x != 0]) > 0) for x in sides.T[is_strong]]))


def _interpolate(knots: np.ndarray, times: np.ndarray, frames: int) -> np.ndarray:
    """Knots sit at the middles of equal blocks; the outer segments extend to the ends."""
    position = (times + 0.5) * len(knots) / frames - 0.5
    left = np.clip(position.astype(int), 0, max(0, len(knots) - 2))
    right = np.minimum(left + 1, len(knots) - 1)
    fraction = (position - left).astype(np.float32).reshape(-1, *[1] * (knots.ndim - 1))
    return knots[left] + fraction * (knots[right] - knots[left])


def _baseline_and_amplitude(
    traces: np.ndarray, count: int, rests: tuple[range, ...] = ()
) -> tuple[np.ndarray, np.ndarray]:
    knots = np.zeros((count, *traces.shape[1:]), np.float32)
    signal = traces
    for _ in range(2):  # the second round sees blocks that no longer slope
        lows = np.stack([_quantile(block, 0.08) for block in np.array_split(signal, count)])
        knots += _across_gaps(lows)
        signal = traces - _interpolate(knots, np.arange(len(traces)), len(traces))
    if rests:
        knots = np.where(np.isfinite(found := _through(rests, traces, count)), found, knots)
        signal = traces - _interpolate(knots, np.arange(len(traces)), len(traces))
    return knots, _quantile(signal, 0.985)


def _through(rests: tuple[range, ...], traces: np.ndarray, count: int) -> np.ndarray:
    """The knots of the straightest baseline that passes close by the level of each rest."""
    levels = np.stack([traces[rest].mean(0) for rest in rests])
    basis = _interpolate(np.eye(count), np.array([np.mean(rest) for rest in rests]), len(traces))
    bends = STRAIGHTNESS * np.diff(np.eye(count), 2, axis=0)
    weights = np.linalg.pinv(np.vstack([basis, bends]))[:, : len(rests)]
    return np.tensordot(weights, levels, 1).astype(np.float32)


def _across_gaps(knots: np.ndarray) -> np.ndarray:
    """A block in which no pixel was observed takes its level from the others."""
    known = np.flatnonzero(np.isfinite(knots).reshape(len(knots), -1).any(1))
    if len(known) in (0, len(knots)):
        return knots
    return knots[known[np.abs(np.arange(len(knots))[:, None] - known).argmin(1)]]


def _quantile(traces: np.ndarray, level: float) -> np.ndarray:
    """Along time, skipping NaN; `np.nanquantile` does the same one pixel at a time."""
    rank = np.rint(level * np.maximum(np.isfinite(traces).sum(0) - 1, 0)).astype(int)
    return np.take_along_axis(np.sort(traces, 0), np.asarray(rank)[None], 0)[0]
