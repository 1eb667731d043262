"""A look at a small part of a recording, enough to choose scales and starts."""

import math
from dataclasses import dataclass

import numpy as np

from hpcfit.analysis.activation import activations
from hpcfit.errors import InputError
from hpcfit.geometry.view import Region
from hpcfit.measurements.recording import Recording

SAMPLED_FRAMES = 16  # spread over the movie, to see where anything happens
SAMPLED_VALUES = 2**23
PATCH_POINTS = 64**2  # about a rotor, which determines the kinetics at a fraction of the cost
NOISY = 0.02  # of the amplitude; copying noisier data into the state would bias a fit
SPARSE_GAP = 1.2  # cells between observed points; scattered dead pixels stay under it


@dataclass(frozen=True)
class Scales:
    """What the waves in a recording are like, in its own units."""

    duration: float  # of an action potential, at half height
    cycle: float  # the time from one to the next, or the whole recording
    speed: float
    noise: float
    gap: float  # the typical distance between observed points, in cells
    rise: float = 0.0  # how long an upstroke takes

    @property
    def noisy(self) -> bool:
        return self.noise > NOISY

    @property
    def sparse(self) -> bool:
        return self.gap > SPARSE_GAP

    @property
    def rise_length(self) -> float:
        return self.speed * self.rise

    def reach(self, recording: Recording) -> int:
        """How many cells deep the world outside the view can disturb a one-frame prediction."""
        return math.ceil(5 + 1.5 * self.speed * recording.dt / min(recording.spacing, default=1.0))

    @property
    def wavelength(self) -> float:
        return self.speed * self.duration


@dataclass(frozen=True)
class Activity:
    """For each cell, its range over a few frames, and whether it was observed in them."""

    change: np.ndarray
    seen: np.ndarray
    divisible: bool = True

    @classmethod
    def of(cls, recording: Recording) -> "Activity":
        """Refuses a movie in which nothing happens."""
        count = min(max(SAMPLED_VALUES // math.prod(recording.shape), 3), SAMPLED_FRAMES)
        sampled = np.unique(np.linspace(0, recording.frames - 1, count).astype(int))
        change, seen = _range_over(recording, [slice(t, t + 1) for t in sampled])
        if not change.any():
            change, seen = _range_over(recording, list(recording.windows()))
        if not seen.any():
            raise InputError(
                f"{recording.name}: every value is NaN or masked; nothing was observed"
            )
        if not change.any():
            raise InputError(
                f"{recording.name}: the movie is constant in time, so it holds no wave"
            )
        return cls(change, seen, not recording.cloud)

    def busiest_patch(self, least_side: int = 48) -> Region:
        """The most active region with about PATCH_POINTS observed points."""
        shape = self.seen.shape
        side = PATCH_POINTS * math.prod(shape[-2:]) / self.seen.sum()
        side = max(least_side, round(math.sqrt(side) if len(shape) > 1 else side))
        region = [slice(0, size) for size in shape]
        for axis in range(len(shape) * self.divisible)[-2:]:  # a wall keeps its whole depth
            if shape[axis] <= 1.3 * side:
                continue
            others = tuple(a for a in range(len(shape)) if a != axis)
            activity = np.convolve(self.change[tuple(region)].sum(others), np.ones(side), "valid")
            # Among regions that are about as active, the middle one is furthest from the edges.
            candidates = np.flatnonzero(activity >= 0.9 * activity.max())
            first = int(candidates[np.abs(candidates - (shape[axis] - side) / 2).argmin()])
            region[axis] = slice(first, first + side)
        return tuple(region)


def _range_over(recording: Recording, windows: list[slice]) -> tuple[np.ndarray, np.ndarray]:
    low = high = np.full(recording.shape, np.nan, np.float32)
    for window in windows:
        values = recording.read(window)
        low, high = np.fmin(low, np.fmin.reduce(values)), np.fmax(high, np.fmax.reduce(values))
    return np.nan_to_num(high - low), np.isfinite(low)


def measure_scales(patch: Recording) -> Scales:
    """From a conditioned recording. With no whole wave to measure, the frame and cell stand in."""
    v = patch.read(slice(patch.surveyed))
    seen = np.isfinite(v).any(0)
    excited, upstrokes = activations(v)
    crossings = np.count_nonzero(excited[1:] != excited[:-1])
    frames = 2 * excited.sum() / crossings if crossings else len(v)
    slowness = 0.0 if patch.cloud else _slowness(upstrokes, patch.spacing, frames / 2)
    if patch.cloud or not slowness or _is_scattered(seen):
        slowness = _scattered_slowness(upstrokes, patch, seen, frames / 2)
    speed = 1 / slowness if slowness else min(patch.spacing, default=1.0)
    inside = seen.size if patch.mask is None else patch.mask.sum()
    gap = float(inside / seen.sum()) ** (1 / max(1, len(patch.shape)))
    beats = max(1.0, float(crossings / 2 / seen.sum()))
    cycle = len(v) * patch.dt / beats
    steps = np.diff(v, axis=0)[excited[1:] & ~excited[:-1]]
    rise = (
        patch.dt / max(float(np.nanmedian(steps)), 1 / frames)
        if np.isfinite(steps).any()
        else patch.dt
    )
    return Scales(float(frames * patch.dt), cycle, speed / patch.dt, noise_level(v), gap, rise)


def depths_of(recording: Recording, seen: np.ndarray) -> np.ndarray:
    """Each cell's distance from the nearest that is `seen`; 0 where there is no tissue."""
    from scipy import ndimage, spatial

    if cloud := recording.cloud:
        return spatial.KDTree(cloud.position[seen]).query(cloud.position)[0]
    distances = ndimage.distance_transform_edt(~seen, recording.spacing)
    return distances if recording.mask is None else distances * recording.mask


def depth_of(recording: Recording, seen: np.ndarray) -> float:
    """How many cells deep a wall's unobserved inside lies; 0 if observations reach throughout."""
    if recording.cloud and len(recording.cloud.axes) == 3:
        return float(np.quantile(depths_of(recording, seen), 0.8) / recording.cloud.spacing)
    if len(recording.shape) < 3:
        return 0.0
    planes = [np.flatnonzero(np.moveaxis(seen, axis, 0).any((1, 2))) for axis in range(3)]
    pairs = zip(planes, seen.shape, strict=True)
    depths = [
        np.abs(np.arange(n)[:, None] - found).min(1).max() for found, n in pairs if len(found) <= 2
    ]
    return float(max(depths, default=0))


def _is_scattered(seen: np.ndarray) -> bool:
    """Whether so few points share a row that a gradient cannot be taken along the axes."""
    return seen.ndim == 2 and seen.mean() < 0.2 and seen[seen.any(1)][:, seen.any(0)].mean() < 0.3


def _scattered_slowness(
    upstrokes: np.ndarray, patch: Recording, seen: np.ndarray, longest: float
) -> float:
    """From pairs of nearby points, whose direction is at any angle to the wave's."""
    from scipy.spatial import KDTree

    if seen.sum() < 2:
        return 0.0
    places = np.stack(np.broadcast_arrays(*patch.positions(patch.everywhere)), -1)[seen]
    count = min(len(places), 24 if patch.cloud else 4)
    distance, other = (x[:, -1] for x in KDTree(places).query(places, count))
    times = upstrokes[:, seen]
    delays = np.abs(times - times[:, other])[1:]
    slopes = (delays / distance)[(times[1:] != times[:-1]) & (delays < longest)]
    return float(np.quantile(slopes, 0.75)) if slopes.size else 0.0


def noise_level(v: np.ndarray) -> float:
    """The deviation of white noise, from high differences, which a smooth signal barely has."""
    levels = []
    for axis in range(v.ndim):
        rough = np.abs(np.diff(v, 4, axis=axis))
        rough = rough[np.isfinite(rough)]
        if rough.size >= 20:
            lower_quartile_of_unit_noise = 0.3186 * math.sqrt(70)
            levels.append(float(np.quantile(rough, 0.25)) / lower_quartile_of_unit_noise)
    return min(levels, default=0.0)


def white_noise(errors: np.ndarray) -> float:
    """The RMS of the part of a picture that changes from each pixel to the next."""
    rough = np.diff(np.diff(errors, 2, 0), 2, 1)
    rough = rough[np.isfinite(rough)]
    return float(np.sqrt(np.mean(rough**2)) / 6) if rough.size else 0.0


def _slowness(upstrokes: np.ndarray, spacing: tuple[float, ...], longest: float) -> float:
    """The size of the activation time's gradient, in frames a unit of length."""
    fresh = upstrokes[1:] != upstrokes[:-1]
    squares = 0.0
    for axis, h in enumerate(spacing, 1):
        times, new = (np.moveaxis(x, axis, 0) for x in (upstrokes[1:], fresh))
        slopes = [np.empty(0)]
        for lag in range(3, 7):
            delays = np.abs(times[lag:] - times[:-lag])[new[lag:] | new[:-lag]]
            slopes.append(delays[delays < longest] / (lag * h))
        slope = np.concatenate(slopes)
        if slope.size:
            squares += np.mean(np.minimum(slope, np.quantile(slope, 0.8)) ** 2)
    return math.sqrt(squares)
