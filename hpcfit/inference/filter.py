"""Carries the ensemble Kalman filter through a recording."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import ndimage

from hpcfit.geometry.view import FieldOfView
from hpcfit.inference import kalman
from hpcfit.inference.filtered import Filtered, Moment
from hpcfit.inference.kalman import Ensemble, Innovations, KalmanSettings, Sheets
from hpcfit.inference.nudging import within_limits
from hpcfit.inference.sheet import Lanes, Sheet, expose, expose_in_halves
from hpcfit.inference.space import ParameterSpace
from hpcfit.measurements.recording import Recording
from hpcfit.numerics.materialise import materialise
from hpcfit.parallel.layout import Layout

CHUNK = 16  # frames in one call
SHORE = 3  # pixels along a mask's edge, which is known only to a pixel, are followed but not scored


class Placed(NamedTuple):
    """A sheet whose lanes share out the devices, and where its cells lie."""

    sheet: Sheet
    layout: Layout
    view: FieldOfView


class Assimilated(NamedTuple):
    """One frame. `data` is calibrated, and `state` is the estimate after it."""

    number: int
    data: np.ndarray
    innovations: Innovations
    state: np.ndarray


class Followed(NamedTuple):
    """The ensemble after some frames, a weighted sum of its runs' states, and each frame."""

    ensemble: Ensemble
    summed: np.ndarray
    frames: list[Assimilated]


@dataclass(frozen=True, kw_only=True)
class Filter:
    """One model beside one recording. A state belongs to the frame whose exposure it begins.

    Args:
        recording: The counts as they were recorded, on the pixels.
        frames: Those that it follows.
        rim: A border, in pixels, that is followed but not scored.
        calibrates: Whether the pixels' baselines and gains are unknown.
        space: The model's parameters.
        place_on: A fit's sheet, with so many cells along a pixel's side.
        settings: Of the Kalman update.
        seed: Of the members' noise.
    """

    recording: Recording
    frames: range
    rim: int
    calibrates: bool
    space: ParameterSpace
    place_on: Callable[[Filtered, int], Placed]
    settings: KalmanSettings
    seed: int

    def time(self, frame: int) -> float:
        """As a `Calibration` counts it."""
        return 2 * (frame - self.frames.start + 0.5) / len(self.frames) - 1

    def data(self, fit: Filtered, frame: int) -> np.ndarray:
        counts = self.recording.read(slice(frame, frame + 1))[0]
        return fit.calibration.voltage(counts, self.time(frame))

    def precision(self, fit: Filtered) -> np.ndarray:
        """Each pixel's weight in the loss."""
        trust = fit.conduction.trust if fit.conduction else 1
        return self._is_scored * trust / fit.calibration.variance

    def place(self, fit: Filtered) -> Placed:
        return self.place_on(fit, fit.cells)

    def members_cells(self, fit: Filtered) -> int:
        return min(fit.cells, self.settings.finest)

    def first_ensemble(self, fit: Filtered, runs: np.ndarray) -> Ensemble:
        """From the states of the estimate and the probes."""
        (sheets, layouts), key, spread = self._both(fit), self._key(fit), np.float32(fit.spread)
        runs, centre = _first_runs(sheets, runs)
        members = kalman.first_members(
            self.settings, sheets.coarse, self._own(fit), centre, key, spread
        )
        return layouts[0].to_host(Ensemble(runs, members, spread))

    def follow(
        self,
        fit: Filtered,
        probes: np.ndarray,
        ensemble: Ensemble,
        frames: range,
        shares: Callable[[int], Any] = lambda _: 0,
    ) -> Followed:
        """Through at most CHUNK frames.

        Args:
            fit: The point, the grid and the calibration.
            probes: Moves of the point, one a row.
            ensemble: As the first frame's exposure begins.
            frames: Those to take in.
            shares: For the frame that they begin, each cell's weight in a sum of the runs' states.
        """
        sheets, layouts = self._both(fit)
        data = np.full((CHUNK, *self.recording.shape), np.nan, np.float32)
        weights = np.zeros((CHUNK, *layouts[0].shape), np.float32)
        for index, frame in enumerate(frames):
            data[index], weights[index] = self.data(fit, frame), shares(frame + 1)
        lanes = self._lanes(fit, fit.point + np.pad(probes, ((1, 0), (0, 0))))
        precision = (1 / fit.calibration.variance).astype(np.float32)
        chunk = _Chunk(np.int32(frames.start), np.int32(len(frames)), data, precision, weights)
        ensemble, summed, kept = layouts[0].to_host(
            _follow(self.settings, layouts, sheets, lanes, ensemble, chunk, self._key(fit))
        )
        each = zip(frames, data, map(Innovations, *kept[0]), kept[1], strict=False)
        return Followed(ensemble, summed, [Assimilated(*x) for x in each])

    def states(self, fit: Filtered, frames: range) -> Iterator[tuple[int, np.ndarray]]:
        """The estimate as each frame begins, from the fit's first state on."""
        state, no_probes = fit.first, np.zeros((0, len(fit.point)))
        ensemble = self.first_ensemble(fit, state[None])
        for start in range(0, len(frames), CHUNK):
            ensemble, _, followed = self.follow(fit, no_probes, ensemble, frames[start:][:CHUNK])
            for frame in followed:
                yield frame.number, state
                state = frame.state

    def alone(self, fit: Filtered, state: np.ndarray, frame: int) -> tuple[np.ndarray, ...]:
        """One uncorrected frame: the state at its own time, the next one's, and the picture."""
        sheet, layout, _ = self.place(fit)
        shared, lanes = (sheet, np.int32(frame)), self._lanes(fit, fit.point[None])
        states, picture = layout.run_together(expose_in_halves, shared, state[None], lanes)
        return tuple(x[0] for x in layout.to_host((*states, picture)))

    def free_run(
        self, fit: Filtered, state: np.ndarray, frames: range
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each frame: the state at its own time, the picture, and the scored data."""
        is_scored = self.precision(fit) > 0
        for frame in frames:
            middle, state, picture = self.alone(fit, state, frame)
            yield middle, picture, np.where(is_scored, self.data(fit, frame), np.nan)

    def free_errors(
        self, fit: Filtered, probes: np.ndarray, start: Moment, frames: int
    ) -> np.ndarray:
        """Of a free run: the products of (its errors, each probe's change) over the noise's."""
        sheet, layout, _ = self.place(fit)
        lanes = self._lanes(fit, fit.point + np.pad(probes, ((1, 0), (0, 0))))
        states, precision = np.tile(start.state, (1 + len(probes), 1, 1, 1)), self.precision(fit)
        gram = np.zeros((len(states), len(states)))
        for frame in range(start.frame, start.frame + frames):
            states, shown = layout.run_together(expose, (sheet, np.int32(frame)), states, lanes)
            data, pictures = self.data(fit, frame), layout.to_host(shown).astype(float)
            is_scored = np.isfinite(data) & (precision > 0)
            rows = (np.concatenate([data[None], pictures[1:]]) - pictures[0])[:, is_scored]
            gram += np.einsum("ap,bp->ab", rows * precision[is_scored], rows)
        return gram

    @functools.cached_property
    def _is_scored(self) -> np.ndarray:
        inside = np.pad(np.ones([n - 2 * self.rim for n in self.recording.shape], bool), self.rim)
        if (mask := self.recording.mask) is None:
            return inside
        core = ndimage.binary_erosion(mask, iterations=SHORE, border_value=1)
        return inside & (core if (inside & core).sum() > mask.sum() / 4 else mask)

    def _both(self, fit: Filtered) -> tuple[Sheets, tuple[Layout, Layout]]:
        fine, cells = self.place(fit), self.members_cells(fit)
        coarse = fine if cells == fit.cells else self.place_on(fit, cells)
        return Sheets(fine.sheet, coarse.sheet), (fine.layout, coarse.layout)

    def _key(self, fit: Filtered) -> Array:
        """New for each pass. The same errors of the gain would build up in the first state."""
        return jax.random.fold_in(jax.random.key(self.seed), fit.passes)

    def _lanes(self, fit: Filtered, points: np.ndarray) -> Lanes:
        logs, optics, fibres = fit.split(points)
        vectors = np.array([self.space.vector(row) for row in logs])
        return Lanes(vectors, optics.astype(np.float32), fibres.astype(np.float32))

    def _own(self, fit: Filtered) -> Lanes:
        return Lanes(*(x[0] for x in self._lanes(fit, fit.point[None])))


@jax.jit
def _first_runs(sheets: Sheets, runs: Array) -> tuple[Array, Array]:
    """Within their limits, and the first of them on the members' grid."""
    runs = jax.vmap(functools.partial(within_limits, sheets.fine.simulation.model))(runs)
    return runs, sheets.coarse.taken_from(sheets.fine, runs[0])


class _Chunk(NamedTuple):
    first: Any
    count: Any
    data: Any
    precision: Any
    shares: Any


@functools.partial(jax.jit, static_argnums=(0, 1))
def _follow(
    settings: KalmanSettings,
    layouts: tuple[Layout, Layout],
    sheets: Sheets,
    lanes: Lanes,
    ensemble: Ensemble,
    chunk: _Chunk,
    key: Array,
) -> tuple[Ensemble, Array, tuple[Innovations, Array]]:
    """One call, since the memory of a call for each frame costs more than its arithmetic."""
    own = Lanes(*(x[0] for x in lanes))
    alike = Lanes(*(x[:1].repeat(settings.members, 0) for x in lanes))

    def next_frame(index: Array, carried: Any) -> Any:
        (runs, members, spread), summed, kept = carried
        frame = chunk.first + index
        runs, pictures = layouts[0].run_together(expose, (sheets.fine, frame), runs, lanes)
        members, shown = layouts[1].run_together(expose, (sheets.coarse, frame), members, alike)
        seen = chunk.data[index], chunk.precision, jax.random.fold_in(key, frame)
        ensemble, innovations = kalman.assimilate(
            settings, sheets, own, Ensemble(runs, members, spread), (pictures, shown), *seen
        )
        latest = innovations, ensemble.runs[0]
        kept = jax.tree.map(
            lambda all_, x: all_.at[index].set(x), kept, materialise(lambda: latest)
        )
        return ensemble, summed + chunk.shares[index][None, None] * ensemble.runs, kept

    pixels, runs = chunk.precision.shape, ensemble.runs
    shapes = pixels, (len(runs), *pixels), pixels, pixels, runs.shape[1:]
    *innovations, states = (jnp.zeros((CHUNK, *shape), runs.dtype) for shape in shapes)
    carried = ensemble, jnp.zeros_like(runs), (Innovations(*innovations), states)
    return jax.lax.fori_loop(0, chunk.count, next_frame, carried)


def frame_sums(picture: np.ndarray, data: np.ndarray) -> list[float]:
    """A row of `Stretch.sums`."""
    is_seen = np.isfinite(data)
    v, error = data[is_seen].astype(float), (data - picture)[is_seen].astype(float)
    return [len(v), v.sum(), np.sum(v**2), np.sum(error**2), np.sum(v > 0.5)]
