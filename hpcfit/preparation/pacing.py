"""Finds regular pacing in a recording: its period, and where and when its waves come in."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hpcfit.analysis.activation import activations
from hpcfit.analysis.rotors import windings
from hpcfit.geometry.view import FieldOfView
from hpcfit.measurements.recording import PATCH_FRAMES, Recording
from hpcfit.numerics.filters import filled_from_nearest, smoothed
from hpcfit.preparation.scales import Scales

MOST_VALUES = 2**25
REGULAR = 0.05  # of the period
LARGEST_SITE = 0.1  # of the view


@dataclass(frozen=True, eq=False)
class Pacing:
    """`arrival` is the time, from frame 0, at which one of the beats reaches each cell of `view`.

    `entry` marks the cells that a stimulus stands in for: the earliest, and the parts of the
    view's edge through which waves come. `site` is in the order y, x, and may be outside.
    """

    view: FieldOfView
    period: float
    arrival: np.ndarray
    entry: np.ndarray
    site: tuple[float, ...]
    inside: bool

    @property
    def phase(self) -> float:
        return float(self.arrival.min() % self.period)

    def describe(self, start: float) -> str:
        place = ", ".join(
            f"{n} = {x:.3g}" for n, x in zip(self.view.coordinates, self.site, strict=True)
        )
        where = "at" if self.inside else "from outside the view, near"
        return f"every {self.period:.5g}, first at {start + self.phase:.4g}, {where} {place}"


def find_pacing(recording: Recording, scales: Scales) -> Pacing | None:
    """None unless most pixels beat at one steady rate, with no rotor in view to explain it."""
    frames = min(4 * PATCH_FRAMES, MOST_VALUES // int(np.prod(recording.shape)))
    v = recording.read(slice(frames))
    if min(len(v), *recording.shape) < 8:
        return None
    v = smoothed(v, 1.0, 0.7) if scales.noisy else v
    if not (period := steady_period(v)):
        return None
    latest, new = _upstrokes(v)
    wave = np.zeros(recording.shape, complex)
    np.add.at(wave, np.nonzero(new)[1:], np.exp(2j * np.pi * latest[1:][new] / period))
    steady = np.abs(wave) > np.maximum(0.95 * new.sum(0), 1.5)
    if not steady.any():
        return None
    wave = filled_from_nearest(np.exp(1j * np.angle(wave)), steady)
    angle = np.angle(ndimage.gaussian_filter(wave, 0.7 * scales.noisy, mode="nearest"))
    if recording.is_sheet and windings(angle).any():
        return None
    from skimage.restoration import unwrap_phase

    arrival = unwrap_phase(angle) * period * recording.dt / (2 * np.pi)
    period *= recording.dt
    arrival -= period * np.floor(arrival.min() / period)
    tissue = np.ones(recording.shape, bool) if recording.mask is None else recording.mask
    entry = entry_of(arrival, tissue, scales.rise_length / min(recording.spacing))
    return Pacing(recording, period, arrival, entry, *site_of(recording, arrival, steady))


def _upstrokes(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frame of each cell's latest, and in which frames but the first that is new."""
    latest = activations(v, rise=0.5, fall=0.25)[1]
    return latest, np.isfinite(latest[1:]) & (latest[1:] != latest[:-1])


def steady_period(v: np.ndarray) -> float | None:
    """In frames, if most cells repeat at one rate."""
    if not np.isfinite(v).any():
        return None
    latest, new = _upstrokes(v)
    intervals = (latest[1:] - latest[:-1])[new]
    # An interval that is mostly a gap may hide any number of beats.
    lost = np.cumsum(np.isnan(v).reshape(len(v), -1).all(1))
    hidden = np.diff(
        np.interp([latest[:-1][new], latest[1:][new]], np.arange(len(v)), lost), axis=0
    )
    intervals = intervals[hidden[0] < intervals / 2]
    if len(intervals) < 0.5 * np.isfinite(v).any(0).sum():
        return None
    regular = np.abs(intervals / np.median(intervals) - 1) < REGULAR
    if regular.mean() < 0.7:
        return None
    cells = np.nonzero(new.reshape(len(new), -1))[1]
    return _period(latest[1:][new], cells, intervals[regular].mean())


def _period(times: np.ndarray, cells: np.ndarray, roughly: float) -> float:
    """The slope of upstroke time against beat number, which one early or late beat barely tilts.

    Odd and even beats each have their own phase where that leaves a slope, or alternans would.
    """
    angle = 2 * np.pi * times.astype(float) / roughly
    phase = np.angle(np.bincount(cells, np.cos(angle)) + 1j * np.bincount(cells, np.sin(angle)))
    turns = (angle - phase[cells]) / (2 * np.pi)
    beat = np.rint(turns)
    on_time = np.abs(turns - beat) < REGULAR
    cells, beat, turns = cells[on_time], beat[on_time], turns[on_time]
    for groups in 2 * cells + beat.astype(int) % 2, cells:
        apart = beat - (np.bincount(groups, beat) / np.maximum(np.bincount(groups), 1))[groups]
        if np.count_nonzero(apart) > len(apart) / 2:
            return float(roughly * (apart @ turns) / (apart @ apart))
    return roughly


def entry_of(arrival: np.ndarray, tissue: np.ndarray, rise: float) -> np.ndarray:
    """`rise` is the upstroke's length in cells, which a stimulus must span to take hold."""
    cells = min((2 * rise + 4) ** arrival.ndim, LARGEST_SITE * tissue.sum())
    entry = arrival <= np.sort(arrival[tissue])[int(cells)]
    slopes = np.reshape(
        np.gradient(ndimage.gaussian_filter(arrival, 1.5, mode="nearest")), (-1, *arrival.shape)
    )
    for axis, size in enumerate(arrival.shape):
        inward = np.moveaxis(slopes[axis] / (np.linalg.norm(slopes, axis=0) + 1e-12), axis, 0)
        width, edges = int(np.clip(rise / 2, 2, max(2, size // 12))), np.moveaxis(entry, axis, 0)
        edges[:width] |= inward[width] > 0.3
        edges[-width:] |= inward[-width - 1] < -0.3
    return entry & tissue


def site_of(
    view: FieldOfView, arrival: np.ndarray, known: np.ndarray
) -> tuple[tuple[float, ...], bool]:
    """The middle of the earliest cells; or, if they lie on the edge, the apex of a fitted cone."""
    from scipy.optimize import least_squares

    cells, times = np.argwhere(known), arrival[known]
    site = cells[times <= np.quantile(times, 0.02)].mean(0)
    last = np.array(view.shape) - 1
    if min(*site, *(last - site)) < 2.5 and view.is_sheet:
        away = site + (site - cells.mean(0)) / 4
        start = [*away, times.min(), np.ptp(times) / max(view.shape)]

        def misses(p: np.ndarray) -> np.ndarray:
            return p[2] + p[3] * np.linalg.norm(cells - p[:2], axis=1) - times

        far = 5 * max(view.shape)
        bounds = [-far, -far, -np.inf, 0], [far, far, np.inf, np.inf]
        site = least_squares(misses, start, bounds=bounds, x_scale="jac").x[:2]
    inside = min(*site, *(last - site)) > (0 if view.is_sheet else 2.5)
    return tuple(float(x) for x in view.origin + site * view.spacing), bool(inside)
