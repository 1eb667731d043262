"""The same tissue on other grids: binned, finer than the pixels, or with a margin."""

import dataclasses
import functools
import math

import numpy as np

from hpcfit.geometry.view import FieldOfView, Region
from hpcfit.measurements.recording import VALUES_A_READ, Recording
from hpcfit.numerics.filters import overlaps, smoothed

CACHED_VALUES = 2**27


def resampled(values: np.ndarray, source: FieldOfView, target: FieldOfView) -> np.ndarray:
    """(..., *source) on the target's cells: means going coarser, linear going finer.

    NaN has no weight, and a cell with hardly any is NaN.
    """
    if source.cloud or (source.shape, source.origin) == (target.shape, target.origin):
        return values
    known = np.isfinite(values)
    parts = [np.where(known, values, 0), known.astype(np.float32)] if not known.all() else [values]
    pairs = zip(source.coordinates.values(), target.coordinates.values(), strict=True)
    covered: np.ndarray = np.ones((), np.float32)
    for axis, (old, new) in enumerate(pairs):
        matrix = overlaps(old, new, source.spacing[axis], target.spacing[axis]).T
        along = axis - len(source.shape)
        parts = [np.moveaxis(np.moveaxis(x, along, -1) @ matrix, -1, along) for x in parts]
        covered = np.multiply.outer(covered, matrix.any(0))
    weight = parts[1] if len(parts) > 1 else covered
    return parts[0] / np.where(weight > 0.2, weight, np.float32(np.nan))


def on_pixels(values: np.ndarray, domain: FieldOfView, pixels: FieldOfView) -> np.ndarray:
    """A simulation's values as a file on the input's own pixels holds them."""
    inside = values if domain.mask is None else np.where(domain.mask, values, np.float32(np.nan))
    return pixels.as_stored(resampled(inside, domain, pixels))


def on_view(recording: Recording, view: FieldOfView) -> Recording:
    length = max(1, VALUES_A_READ // 4 // math.prod(recording.shape))

    def source(frames: slice, region: Region) -> np.ndarray:
        firsts = range(frames.start, max(frames.stop, frames.start + 1), length)
        windows = (recording.read(slice(t, min(t + length, frames.stop))) for t in firsts)
        return np.concatenate(
            [resampled(v, recording, view)[(slice(None), *region)] for v in windows]
        )

    names = ("shape", "spacing", "origin", "mask")
    return dataclasses.replace(recording, source=source, **{n: getattr(view, n) for n in names})


def binned(recording: Recording, factor: int) -> Recording:
    shape = tuple(-(-n // factor) for n in recording.shape)
    return _rescaled(recording, shape, factor) if factor > 1 else recording


def refined(recording: Recording, factor: int) -> Recording:
    shape = tuple(n * factor for n in recording.shape)
    return _rescaled(recording, shape, 1 / factor) if factor > 1 else recording


def _rescaled(recording: Recording, shape: tuple[int, ...], ratio: float) -> Recording:
    corners = zip(recording.origin, recording.spacing, strict=True)
    view = FieldOfView(
        shape=shape,
        spacing=tuple(h * ratio for h in recording.spacing),
        origin=tuple(x + h * (ratio - 1) / 2 for x, h in corners),
    )
    if recording.mask is not None:
        mask = resampled(recording.mask.astype(np.float32), recording, view) > 0.4
        view = dataclasses.replace(view, mask=mask)
    return on_view(recording, view)


def with_margins(recording: Recording, margins: tuple[tuple[int, int], ...]) -> Recording:
    """Unobserved tissue around the view. A mask goes on as it is at the view's edge."""
    axes = list(zip(recording.shape, recording.origin, recording.spacing, margins, strict=True))
    view = FieldOfView(
        shape=tuple(n + sum(margin) for n, _, _, margin in axes),
        spacing=recording.spacing,
        origin=tuple(x - h * margin[0] for _, x, h, margin in axes),
        mask=None if recording.mask is None else np.pad(recording.mask, margins, "edge"),
    )
    return on_view(recording, view)


def smoothed_recording(recording: Recording, width: float) -> Recording:
    def source(frames: slice, region: Region) -> np.ndarray:
        return smoothed(recording.read(frames), width)[(slice(None), *region)]

    return dataclasses.replace(recording, source=source)


def cached(recording: Recording) -> Recording:
    """Read once and kept, if it is small enough."""
    if recording.frames * math.prod(recording.shape) > CACHED_VALUES:
        return recording

    @functools.cache
    def whole() -> np.ndarray:
        values = np.empty((recording.frames, *recording.shape), np.float32)
        for window in recording.windows():
            values[window] = recording.read(window)
        return values

    return dataclasses.replace(recording, source=lambda frames, region: whole()[(frames, *region)])
