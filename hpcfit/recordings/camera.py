"""From what a camera saved to a voltage: the steps, in their order, and what each decided."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hpcfit.errors import InputError
from hpcfit.recordings import conditioning, motion
from hpcfit.recordings.camera_settings import CameraSettings
from hpcfit.recordings.filters import smoothed, smoothed_recording
from hpcfit.recordings.recording import Recording
from hpcfit.recordings.resampling import CACHED_VALUES, binned, cached
from hpcfit.recordings.survey import PATCH_FRAMES, Activity, noise_level

LONGEST_SIDE = 128
TOLERABLE_NOISE = 0.12
LOOKED_AT = 2**23  # values
FLICKER = 5.0  # times the noise of the pixels around
DIM = 0.2  # of the typical amplitude
LEAST_BACKGROUND = 0.08  # of the view


@dataclass(frozen=True)
class Conditioned:
    """`blur` is in its own pixels. `background` is where no wave was seen, if that is much."""

    recording: Recording
    is_camera: bool
    steps: list[str]
    blur: float = 0.0
    background: np.ndarray | None = None


def condition(raw: Recording, settings: CameraSettings, thorough: bool = True) -> Conditioned:
    """Unless `thorough`, or for anything but a sheet, each pixel is only treated alone."""
    thorough = thorough and raw.is_sheet and raw.offsets is None
    if not thorough and (settings.bin or settings.smooth or settings.signal == "motion"):
        raise InputError("recording: bin, smooth and signal apply to 2D movies only")
    patch = raw.crop(region=Activity.of(raw).busiest_patch())
    is_camera = settings.condition is True or (
        settings.condition == "auto"
        and (
            settings.polarity == "down"
            or settings.signal == "motion"
            or not conditioning.looks_scaled(patch, thorough)
        )
    )
    recording, width, factor = raw, 0.0, 1
    steps: list[str] = []
    if thorough:
        factor = settings.bin or (math.ceil(max(raw.shape) / LONGEST_SIDE) if is_camera else 1)
        if factor > min(raw.shape) // 3 and settings.bin:
            raise InputError(f"recording.bin: {factor} leaves under 3 pixels of {raw.shape}")
        factor = max(1, min(factor, min(raw.shape) // 3))
        if is_camera and settings.dead_pixels:
            recording, steps = _without_faults(recording)
        recording = cached(binned(recording, factor)) if is_camera or factor > 1 else recording
        width = (
            _smoothing(recording) if settings.smooth is None and is_camera else settings.smooth or 0
        )
        if width:
            recording = cached(smoothed_recording(recording, width))
        steps += [f"binned {factor} x {factor}"] * (factor > 1)
        steps += [f"smoothed over {width:.2g} pixels"] * bool(width)
    blur = math.hypot(settings.blur / factor, width)
    if not is_camera:
        return Conditioned(recording, False, steps, blur)

    polarity = settings.polarity
    if thorough and _is_motion(recording, settings.signal):
        values, polarity = motion.twitch(recording.read()), "down" if polarity == "down" else "up"
        recording = dataclasses.replace(recording, source=lambda t, region: values[(t, *region)])
        steps.append("a motion signal, whose two humps a cycle are signed and integrated")
    patch = recording.crop(region=Activity.of(recording).busiest_patch())
    decision = dataclasses.replace(
        conditioning.decide(patch, polarity, settings.drift),
        by_pixel=settings.scale == "pixel",
        keeps_dead=not settings.dead_pixels,
    )
    steps.append(decision.describe())
    background = _background(recording, decision) if thorough and settings.find_mask else None
    recording = conditioning.apply(recording, decision)
    return Conditioned(cached(recording) if thorough else recording, True, steps, blur, background)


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
        v[has_light & (np.fmax.reduce(np.abs(v), (1, 2)) == 0)] = np.nan
        v[:, faulty] = np.nan
        return v[(slice(None), *region)]

    steps = [f"{faulty.sum()} dead pixel(s) left out"] * bool(faulty.any())
    return dataclasses.replace(raw, source=source), steps


def _smoothing(recording: Recording) -> float:
    """Enough to bring white noise down to a twentieth of the waves' height."""
    v = _opening(recording.crop(region=Activity.of(recording).busiest_patch()))
    noise = noise_level(v)
    spread = np.quantile(np.nanstd(v[:, np.isfinite(v).any(0)], 0), 0.7)
    ratio = noise / (3 * math.sqrt(max(spread**2 - noise**2, 0.01 * spread**2, 1e-30)))
    return (
        round(min(3.0, ratio / (0.05 * 2 * math.sqrt(math.pi))), 1)
        if ratio > TOLERABLE_NOISE
        else 0.0
    )


def _is_motion(recording: Recording, signal: str) -> bool:
    fits = recording.frames * math.prod(recording.shape) <= CACHED_VALUES // 8
    if signal == "motion" and not fits:
        raise InputError("recording.signal: a motion signal is read whole; use fewer --frames")
    return signal == "motion" or (
        signal == "auto" and fits and motion.looks_like_motion(recording.read())
    )


def _background(recording: Recording, decision: conditioning.Conditioning) -> np.ndarray | None:
    """Dim or incoherent regions that reach the edge of the view."""
    v = recording.read(slice(min(PATCH_FRAMES, 2 * LOOKED_AT // math.prod(recording.shape))))
    seen, knots = np.isfinite(v).any(0), max(1, decision.knots * len(v) // recording.frames)
    steady = np.nan_to_num(conditioning.without_baseline(decision.sign * v, knots))
    steady -= steady.mean(0)
    # What two neighbouring frames share is signal, and not noise.
    signal = np.sqrt(np.maximum(smoothed(np.mean(steady[1:] * steady[:-1], 0)[None], 0.7)[0], 0))
    live = signal > DIM * np.quantile(signal[seen], 0.9)
    pieces = ndimage.label(
        ndimage.binary_opening(np.pad(live, 2, "edge"), iterations=2)[2:-2, 2:-2]
    )[0]
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0
    tissue = ndimage.binary_fill_holes((sizes > 0.2 * sizes.max())[pieces])
    background = ~tissue & seen
    return ~tissue if background.mean() > LEAST_BACKGROUND and tissue.any() else None
