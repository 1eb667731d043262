"""From what a camera saved to a voltage: the steps, in their order, and what each decided."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hpcfit.analysis import waveforms
from hpcfit.errors import InputError
from hpcfit.measurements.recording import PATCH_FRAMES, Recording
from hpcfit.models.contraction import USUAL_LAG
from hpcfit.numerics.filters import smoothed, width_to_average
from hpcfit.preparation import conditioning, motion
from hpcfit.preparation.camera_settings import CameraSettings
from hpcfit.preparation.polarity import find_polarity
from hpcfit.preparation.resampling import CACHED_VALUES, binned, cached, smoothed_recording
from hpcfit.preparation.scales import Activity, noise_level
from hpcfit.preparation.twitch import rounded_twitch, twitch

LONGEST_SIDE = 128  # pixels; a larger camera frame is binned, which saves time and averages noise
TOLERABLE_NOISE = 0.12  # of the amplitude; a noisier movie is smoothed until 0.05 is left
LOOKED_AT = 2**23  # values
FLICKER = 5.0  # times the noise of the pixels around
SATURATED = 20  # times as often as the commonest of the next values
LEVELS = 64  # a movie with fewer is too coarse to show that
DIM = 0.2  # of the typical amplitude
HALO = 4  # pixels, over which a lens may spread light beyond the tissue's edge
LEAST_BACKGROUND = 0.08  # of the view
UNCLEAR_POLARITY = (
    "its waves rise about as fast as they fall, so their polarity is in doubt; spikes are taken "
    "to point {}, and recording.polarity overrules that"
)


@dataclass(frozen=True)
class Conditioned:
    """`blur` is in its own pixels. `background` is where no wave was seen, if that is much.

    `counts` is the movie before it was smoothed and scaled, with gaps where it is saturated.
    A motion signal has its `speeds` instead, and `recording` is their twitch. `halo` borders on
    the background, and has only the light that the lens spreads.
    """

    recording: Recording
    is_camera: bool
    steps: list[str]
    blur: float = 0.0
    background: np.ndarray | None = None
    counts: Recording | None = None
    halo: np.ndarray | None = None
    sign: int = 1
    speeds: Recording | None = None
    doubts: tuple[str, ...] = ()

    @property
    def is_motion(self) -> bool:
        return self.speeds is not None


def condition(
    raw: Recording, settings: CameraSettings, defaults: int, rests: tuple[range, ...] = ()
) -> Conditioned:
    """For anything but a sheet, each pixel is only treated alone, as all is with `defaults` 1.

    From 3 on, the rhythm need not repeat. From 4 on, the waveform decides what the values are.
    The baseline goes through any `rests`, which are frames in which all the tissue is known to.
    """
    thorough, by_waveform = defaults > 1 and raw.is_sheet and raw.offsets is None, defaults > 3
    if not thorough and (settings.bin or settings.smooth or settings.signal == "motion"):
        raise InputError("recording: bin, smooth and signal apply to 2D movies only")
    patch = raw.crop(region=Activity.of(raw).busiest_patch())
    is_camera = settings.condition is True or (
        settings.condition == "auto"
        and (
            settings.polarity == "down"
            or settings.signal == "motion"
            or not conditioning.looks_scaled(patch, thorough)
            or (by_waveform and conditioning.looks_treated(patch))
        )
    )
    recording, width, factor = raw, 0.0, 1
    counts: Recording | None = raw
    steps: list[str] = []
    if thorough:
        factor = settings.bin or (math.ceil(max(raw.shape) / LONGEST_SIDE) if is_camera else 1)
        if factor > min(raw.shape) // 3 and settings.bin:
            raise InputError(f"recording.bin: {factor} leaves under 3 pixels of {raw.shape}")
        factor = max(1, min(factor, min(raw.shape) // 3))
        if is_camera and settings.dead_pixels:
            recording, steps = _without_faults(recording)
        unclipped, clipping = _without_clipping(recording) if is_camera else (recording, [])
        recording = cached(binned(recording, factor)) if is_camera or factor > 1 else recording
        counts = cached(binned(unclipped, factor)) if clipping else recording
        steps += clipping
        width = (
            _smoothing(recording) if settings.smooth is None and is_camera else settings.smooth or 0
        )
        if width:
            recording = cached(smoothed_recording(recording, width))
        steps += [f"binned {factor} x {factor}"] * (factor > 1)
        steps += [f"smoothed over {width:.2g} pixels"] * bool(width)
    blur = math.hypot(settings.blur / factor, width)
    if not is_camera:
        return Conditioned(recording, False, steps, blur, counts=counts)

    polarity, doubts = settings.polarity, []
    values = _twitch(recording, counts, settings.signal, defaults) if thorough else None
    speeds = None if values is None else recording
    if values is not None:
        polarity = "down" if polarity == "down" else "up"
        recording = dataclasses.replace(recording, source=lambda t, region: values[(t, *region)])
        counts = None
        steps.append("a motion signal, whose two humps a cycle are signed and integrated")
    patch = recording.crop(region=Activity.of(recording).busiest_patch())
    if by_waveform and polarity == "auto":
        found = find_polarity(patch.read(slice(patch.surveyed)), raw.cloud is None)
        is_up = found.sign > 0 or (settings.signal == "calcium" and not found.is_clear)
        polarity = "up" if is_up else "down"
        doubts += [UNCLEAR_POLARITY.format(polarity)] * (not found.is_clear)
    decision = dataclasses.replace(
        conditioning.decide(patch, polarity, settings.drift, defaults > 2, defaults > 5),
        by_pixel=settings.scale == "pixel",
        keeps_dead=not settings.dead_pixels,
        bleaches=defaults > 7,
        rests=rests,
    )
    steps.append(decision.describe())
    background = halo = None
    if thorough and settings.find_mask:
        power, variance = _power(recording, decision, by_waveform)
        background = _background(power)
        if by_waveform and background is not None:
            background = _with_wild_border(background, power / np.maximum(variance, 1e-30))
        halo = None if background is None or counts is None else _halo(power, background)
    recording = conditioning.apply(recording, decision)
    recording = cached(recording) if thorough else recording
    return Conditioned(
        recording,
        is_camera=True,
        steps=steps,
        blur=blur,
        background=background,
        counts=counts,
        halo=halo,
        sign=decision.sign,
        speeds=speeds,
        doubts=tuple(doubts),
    )


def _opening(recording: Recording) -> np.ndarray:
    frames = max(24, LOOKED_AT // math.prod(recording.shape))
    return recording.read(slice(min(frames, PATCH_FRAMES)))


def _without_faults(raw: Recording) -> tuple[Recording, list[str]]:
    """Lone stuck or flickering pixels, and blank frames, become gaps."""
    opening = _opening(raw)
    has_light = np.nanmedian(opening) > 0
    jitter = np.nan_to_num(np.abs(np.diff(opening, axis=0))).mean(0)
    around = ndimage.median_filter(jitter, 5)
    faulty = (
        np.isfinite(opening).any(0) & (around > 0) & ((jitter == 0) | (jitter > FLICKER * around))
    )
    if faulty.mean() > 0.05:  # speckle, and not faults
        faulty[:] = False

    def source(frames: slice, region: tuple[slice, ...]) -> np.ndarray:
        v = raw.read(frames)
        v[:, faulty] = np.nan  # first, as a stuck pixel shines in a blank frame too
        v[has_light & (np.fmax.reduce(np.abs(v), (1, 2)) == 0)] = np.nan
        return v[(slice(None), *region)]

    steps = [f"{faulty.sum()} dead pixel(s) left out"] * bool(faulty.any())
    return dataclasses.replace(raw, source=source), steps


def _without_clipping(raw: Recording) -> tuple[Recording, list[str]]:
    """A saturated sensor gives its highest value far more often than any just below.

    So does a drawn movie that rests at that value, but in nearly all of its pixels.
    """
    opening = _opening(raw)
    values, times = np.unique(opening[np.isfinite(opening)], return_counts=True)
    if len(values) < LEVELS or times[-1] < SATURATED * times[-1 - LEVELS // 8 : -1].max():
        return raw, []
    if (opening == values[-1]).any(0).mean() > 0.5:
        return raw, []

    def source(frames: slice, region: tuple[slice, ...]) -> np.ndarray:
        v = raw.read(frames, region)
        return np.where(v == values[-1], np.nan, v)

    share = f"{100 * times[-1] / times.sum():.2g}%"
    return dataclasses.replace(raw, source=source), [f"{share} of the values are saturated"]


def _smoothing(recording: Recording) -> float:
    """Enough to bring white noise down to a twentieth of the waves' height."""
    v = _opening(recording.crop(region=Activity.of(recording).busiest_patch()))
    noise = noise_level(v)
    spread = np.quantile(np.nanstd(v[:, np.isfinite(v).any(0)], 0), 0.7)
    ratio = noise / (3 * math.sqrt(max(spread**2 - noise**2, 0.01 * spread**2, 1e-30)))
    return width_to_average(ratio / 0.05) if ratio > TOLERABLE_NOISE else 0.0


def _twitch(
    recording: Recording, counts: Recording | None, signal: str, defaults: int
) -> np.ndarray | None:
    """A rough voltage, if the movie is of its speed. `counts` is not smoothed."""
    fits = recording.frames * math.prod(recording.shape) <= CACHED_VALUES // 8
    if signal == "motion" and not fits:
        raise InputError("recording.signal: a motion signal is read whole; use fewer --frames")
    if not fits or signal not in ("auto", "motion"):
        return None
    v, is_legacy, cycle = recording.read(), defaults < 6, None
    is_rotor = motion.turns_twice(v[:PATCH_FRAMES])
    may_be_paced = defaults > 3 and not is_rotor
    if may_be_paced and (signal == "motion" or motion.is_speckle((counts or recording).read())):
        cycle = motion.two_humps(v, is_legacy)
    if not cycle and (is_rotor or signal == "motion"):
        cycle = motion.rotor_cycle(v)
        if is_legacy:
            return rounded_twitch(v, cycle)
    return twitch(v, cycle, 0 if is_legacy else USUAL_LAG) if cycle else None


def _power(
    recording: Recording, decision: conditioning.Conditioning, by_waveform: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each pixel's waves, or NaN where it was never observed; and its whole one."""
    v = recording.read(slice(min(PATCH_FRAMES, 2 * LOOKED_AT // math.prod(recording.shape))))
    seen, knots = np.isfinite(v).any(0), max(1, decision.knots * len(v) // recording.frames)
    steady = np.nan_to_num(conditioning.without_baseline(decision.sign * v, knots))
    steady -= steady.mean(0)
    # What two frames share is signal, and not noise; if smoothed, they must lie further apart.
    traces = waveforms.some_traces(steady)
    lag = max(1, waveforms.memory(traces) // 2) if by_waveform and traces.size else 1
    return np.where(seen, np.mean(steady[lag:] * steady[:-lag], 0), np.nan), np.mean(steady**2, 0)


def _with_wild_border(background: np.ndarray, coherence: np.ndarray) -> np.ndarray:
    """Scaled pixel by pixel, a background's noise is as tall as a wave, and leaks into the mask."""
    is_wild = coherence < np.nanmedian(coherence[~background]) / 3
    return ndimage.binary_propagation(background, mask=background | is_wild)


def _halo(power: np.ndarray, background: np.ndarray) -> np.ndarray:
    """A blurred edge lies where the amplitude is half of that just inside."""
    is_near = ndimage.distance_transform_edt(~background) <= HALO
    amplitude = np.nan_to_num(smoothed(np.sqrt(np.maximum(power, 0))[None], 0.7, fill=True)[0])
    is_faint = amplitude < ndimage.maximum_filter(amplitude, 2 * HALO + 1) / 2
    return ~background & ~ndimage.binary_fill_holes(~background & ~(is_near & is_faint))


def _background(power: np.ndarray) -> np.ndarray | None:
    """Dim or incoherent regions that reach the edge of the view."""
    seen = np.isfinite(power)
    signal = np.sqrt(np.maximum(smoothed(np.nan_to_num(power)[None], 0.7)[0], 0))
    live = signal > DIM * np.quantile(signal[seen], 0.9)
    pieces = ndimage.label(
        ndimage.binary_opening(np.pad(live, 2, "edge"), iterations=2)[2:-2, 2:-2]
    )[0]
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0
    tissue = ndimage.binary_fill_holes((sizes > 0.2 * sizes.max())[pieces])
    background = ~tissue & seen
    return ~tissue if background.mean() > LEAST_BACKGROUND and tissue.any() else None
