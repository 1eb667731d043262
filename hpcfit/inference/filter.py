"""Carries the ensemble Kalman filter through a recording."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import ndimage

from hpcfit.geometry.view import FieldOfView
from hpcfit.inference import kalman
from hpcfit.inference.filtered import Filtered
from hpcfit.inference.kalman import Innovations, KalmanSettings, Lanes, Sheet
from hpcfit.inference.space import ParameterSpace
from hpcfit.measurements.recording import Recording
from hpcfit.parallel.layout import Layout

SHORE = 3  # pixels along a mask's edge, which is known only to a pixel, are followed but not scored


class Placed(NamedTuple):
    """A sheet whose lanes share out the devices, and where its cells lie."""

    sheet: Sheet
    layout: Layout
    view: FieldOfView


class Assimilated(NamedTuple):
    """One frame. `data` is calibrated, and `states` are the lanes' after it."""

    number: int
    data: np.ndarray
    innovations: Innovations
    states: Array
    spread: float


@dataclass(frozen=True, kw_only=True)
class Filter:
    """One model beside one recording. A state belongs to the frame whose exposure it begins.

    Args:
        recording: The counts as they were recorded, on the pixels.
        frames: Those that it follows.
        rim: A border, in pixels, that is followed but not scored.
        calibrates: Whether the pixels' baselines and gains are unknown.
        space: The model's parameters.
        place: The sheet on which a fit is simulated.
        settings: Of the Kalman update.
        spreads: The least and the largest noise of the members.
        first_spread: That with which they begin a pass.
        adaptation: How much of a surprise's logarithm the next frame's spread takes on.
        seed: Every pass draws the same noise, so that its errors change only with the parameters.
    """

    recording: Recording
    frames: range
    rim: int
    calibrates: bool
    space: ParameterSpace
    place: Callable[[Filtered], Placed]
    settings: KalmanSettings
    spreads: tuple[float, float]
    first_spread: float
    adaptation: float
    seed: int

    def time(self, frame: int) -> float:
        """As a `Calibration` counts it."""
        return 2 * (frame - self.frames.start + 0.5) / len(self.frames) - 1

    def data(self, fit: Filtered, frame: int) -> np.ndarray:
        counts = self.recording.read(slice(frame, frame + 1))[0]
        return fit.calibration.voltage(counts, self.time(frame))

    def precision(self, fit: Filtered) -> np.ndarray:
        """Each pixel's weight in the loss."""
        return self._is_scored / fit.calibration.variance

    def first_states(self, fit: Filtered, states: np.ndarray) -> Array:
        """Adds the members to those of the estimate and the probes."""
        sheet, key = self.place(fit).sheet, jax.random.key(self.seed)
        return kalman.first_lanes(
            self.settings, sheet, self._own(fit), states, key, self.first_spread
        )

    def run(
        self, fit: Filtered, probes: np.ndarray, states: Any, frames: range, spread: float
    ) -> Iterator[Assimilated]:
        """`probes` are moves of the point, one a row. A frame uses up the states before it."""
        (sheet, layout, _), own = self.place(fit), self._own(fit)
        unmoved = np.zeros((1, len(fit.point)))
        moves = np.concatenate([unmoved, probes, unmoved.repeat(self.settings.members, 0)])
        lanes = self._lanes(fit, fit.point + moves)
        precision = (1 / fit.calibration.variance).astype(np.float32)
        for frame in frames:
            data, key = self.data(fit, frame), jax.random.fold_in(jax.random.key(self.seed), frame)
            exposed = layout.run_together(kalman.expose, (sheet, np.int32(frame)), states, lanes)
            states, innovations = kalman.assimilate(
                self.settings, sheet, own, *exposed, data, precision, key, spread
            )
            innovations = layout.to_host(innovations)
            if np.isfinite(innovations.surprise):
                factor = np.clip(float(innovations.surprise), 0.1, 10) ** self.adaptation
                spread = float(np.clip(spread * factor, *self.spreads))
            yield Assimilated(frame, data, innovations, states, spread)

    def alone(self, fit: Filtered, state: np.ndarray, frame: int) -> tuple[np.ndarray, ...]:
        """One uncorrected frame: the state at its own time, the next one's, and the picture."""
        sheet, layout, _ = self.place(fit)
        shared, lanes = (sheet, np.int32(frame)), self._lanes(fit, fit.point[None])
        states, picture = layout.run_together(kalman.expose_in_halves, shared, state[None], lanes)
        return tuple(x[0] for x in layout.to_host((*states, picture)))

    def free_run(
        self, fit: Filtered, state: np.ndarray, frames: range
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each frame: the state at its own time, the picture, and the scored data."""
        is_scored = self.precision(fit) > 0
        for frame in frames:
            middle, state, picture = self.alone(fit, state, frame)
            yield middle, picture, np.where(is_scored, self.data(fit, frame), np.nan)

    @functools.cached_property
    def _is_scored(self) -> np.ndarray:
        inside = np.pad(np.ones([n - 2 * self.rim for n in self.recording.shape], bool), self.rim)
        if (mask := self.recording.mask) is None:
            return inside
        core = ndimage.binary_erosion(mask, iterations=SHORE, border_value=1)
        return inside & (core if (inside & core).sum() > mask.sum() / 4 else mask)

    def _lanes(self, fit: Filtered, points: np.ndarray) -> Lanes:
        logs, optics, fibres = fit.split(points)
        vectors = np.array([self.space.vector(row) for row in logs])
        return Lanes(vectors, optics.astype(np.float32), fibres.astype(np.float32))

    def _own(self, fit: Filtered) -> Lanes:
        return Lanes(*(x[0] for x in self._lanes(fit, fit.point[None])))


def frame_sums(picture: np.ndarray, data: np.ndarray) -> list[float]:
    """A row of `Stretch.sums`."""
    is_seen = np.isfinite(data)
    v, error = data[is_seen].astype(float), (data - picture)[is_seen].astype(float)
    return [len(v), v.sum(), np.sum(v**2), np.sum(error**2), np.sum(v > 0.5)]
