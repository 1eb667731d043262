"""Whole states of any model that agree with a few electrodes, from the phase prior's draws."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads its parts on first use
from jax import Array

from hpcfit.inference import harmonics
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.nudging import within_limits
from hpcfit.inference.problem import Problem, ProblemOf
from hpcfit.inference.replay import replay
from hpcfit.priors import phases
from hpcfit.priors.phase_examples import WAVELENGTH, resized
from hpcfit.priors.phase_prior import PhasePrior

SHORTEST = 1.5  # gaps between electrodes; a shorter wave fits any values
TIMING_ELECTRODES = 256  # in the middle of the array, which give the wavelength
ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)
SHARPNESS = 200.0  # of a mean over nearby phases, which spans about one of those angles


@dataclass(frozen=True, eq=False)
class Proposals:
    """So many states at the `frame`, of waves whose `period` is in frames."""

    prior: PhasePrior
    problem_of: ProblemOf
    frame: int
    period: float
    count: int
    seed: int

    def __call__(self, estimate: Estimate) -> np.ndarray:
        problem = self.problem_of(estimate)
        given = self._given(problem)
        keys = jax.random.split(jax.random.key(self.seed), self.count)
        drawn = np.asarray(self.prior.draw(jnp.asarray(given, jnp.float32), keys)) @ [1, 1j]
        fields = [resized(z, problem.layout.shape) for z in drawn]
        cycle = self._mean_cycle(problem, estimate)
        table = self._states_by_z(problem, estimate, cycle, drawn.shape[1:])
        if table is None:
            return np.array([_by_phase(cycle, z) for z in fields])
        return np.array([harmonics.looked_up(table, z) for z in fields], np.float32)

    def _recorded(self, problem: Problem) -> np.ndarray:
        frames = slice(self.frame, self.frame + harmonics.frames_of(self.period))
        return problem.experiment.data.recording.read(frames)

    def _mean_cycle(self, problem: Problem, estimate: Estimate) -> np.ndarray:
        """The fields at each of the ANGLES, of a cell whose voltage is the electrodes' mean."""
        v, model = self._recorded(problem), problem.simulation.model
        turned = 2 * np.pi * np.arange(len(v))[:, None, None] / self.period
        angles = np.angle(harmonics.first_harmonic(v, self.period))[None] + turned
        is_known = np.isfinite(angles + v)
        weights = np.exp(SHARPNESS * np.cos(ANGLES[:, None] - angles[is_known]))
        beat = jnp.float32(weights @ v[is_known] / weights.sum(1))
        params = problem.parameters.params(estimate.logs)
        parts = math.ceil(estimate.steps * self.period / len(ANGLES)) * 2  # Euler's are shorter
        step = self.period * problem.experiment.dt / len(ANGLES) / parts

        def advance(index: Array, state: Array) -> Array:
            state = state.at[0].set(jnp.roll(beat, -(index // parts)))
            return within_limits(model, state + step * jnp.stack(model.rates(tuple(state), params)))

        rest = model.state(beat, 0.0, params)
        settled = jax.lax.fori_loop(0, 4 * len(ANGLES) * parts, advance, rest)
        return np.asarray(settled.at[0].set(beat))

    def _given(self, problem: Problem) -> np.ndarray:
        recording = problem.experiment.data.recording
        z = harmonics.first_harmonic(self._recorded(problem), self.period)
        is_seen, cell = np.isfinite(z), np.divide(recording.spacing, min(recording.spacing))
        beside = 0 if recording.offsets is None else recording.offsets[:, is_seen].T
        places, z, sides = cell * (np.argwhere(is_seen) + beside + 0.5), z[is_seen], cell * z.shape
        middle = np.linalg.norm(places - places.mean(0), axis=1).argsort()[:TIMING_ELECTRODES]
        gap = np.sqrt(sides.prod() / len(z))
        candidates = np.geomspace(SHORTEST * gap, max(2 * sides.max(), 3 * gap), 80)
        wavelength = phases.likeliest_wavelength(places[middle], z[middle], candidates)

        shape = np.maximum(np.rint(sides * WAVELENGTH / wavelength).astype(int), 4)
        pixels = (np.indices(shape).reshape(2, -1).T + 0.5) * sides / shape
        among, towards = (
            phases.covariance(places / wavelength, x / wavelength) for x in (places, pixels)
        )
        parts = np.column_stack([z.real, z.imag])
        mean, variance = phases.kriged(among + phases.NUGGET * np.eye(len(z)), towards, parts)
        mask = np.ones(recording.shape) if recording.mask is None else recording.mask * 1.0
        tissue = resized(mask, tuple(shape)).ravel() > 0.3
        return np.column_stack([mean, variance, tissue]).reshape(*shape, -1)

    def _states_by_z(
        self, problem: Problem, estimate: Estimate, cycle: np.ndarray, pixels: tuple[int, ...]
    ) -> np.ndarray | None:
        """As the model has them in a run of one rotor, core and all; None if that dies out."""
        layout, fields = problem.layout, len(problem.simulation.model.fields)
        shape, mask = layout.shape, problem.experiment.data.recording.mask
        tissue = np.ones(shape, bool) if mask is None else mask
        start = _by_phase(cycle, _lasting_rotor(tissue, pixels))
        frames = range(round(4 * self.period) + 2)
        run = replay(problem, estimate, frames, layout.scatter(start[None]), free=True, rim=0)
        stretches = (np.stack([layout.gather(x)[0, 1:] for x in each.frames], 1) for each in run)
        states = np.concatenate(list(stretches))[round(1.5 * self.period) :]
        period = harmonics.period_of(states[:, 0, tissue])
        if not (np.isfinite(states).all() and 0.5 < period / self.period < 1.4):
            return None
        moments = np.linspace(0, len(states) - harmonics.frames_of(period), 6).astype(int)
        own = (
            harmonics.first_harmonic(np.where(tissue, states[n:, 0], np.nan), period)
            for n in moments
        )
        # As blurred as the network's pixels leave a draw.
        seen = np.ravel([resized(resized(np.nan_to_num(x), pixels), shape)[tissue] for x in own])
        values = states[moments][..., tissue].swapaxes(0, 1).reshape(fields, -1)
        return harmonics.state_table(seen, values)


def _lasting_rotor(tissue: np.ndarray, pixels: tuple[int, ...]) -> np.ndarray:
    """As far from the edge as can be. A draw's own may die there, and leave no cycle to look up."""
    room = scipy.ndimage.distance_transform_edt(np.pad(tissue, 1))[1:-1, 1:-1]
    core = np.unravel_index(room.argmax(), room.shape)
    each = zip(np.indices(room.shape), core, pixels, room.shape, strict=True)
    y, x = ((index - middle) * few / cells for index, middle, few, cells in each)
    return np.exp(1j * (np.arctan2(y, x) - 2 * np.pi * np.hypot(y, x) / WAVELENGTH))


def _by_phase(cycle: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.array([np.interp(np.angle(z), ANGLES, x, period=2 * np.pi) for x in cycle], "f4")
