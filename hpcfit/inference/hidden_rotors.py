"""States in which a rotor deep in a wall sends out the waves that its surface shows."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy  # which loads its parts on first use

from hpcfit.inference import harmonics, time_reversal
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.experiment import Experiment
from hpcfit.inference.own_waves import OwnWaves
from hpcfit.inference.problem import ProblemOf

DEEP = 0.4  # of the greatest depth
STEEP = 0.7  # the quantile of a travelling wave; surfaces and collisions flatten the phase
DRAWS = 1500
MATCHED_CELLS = 3000
PITCH_SCATTER = 0.15  # in its logarithm; fibres make a spiral's pitch depend on the direction

# In wavelengths.
CORE = 0.115  # over which |z| rises from 0
BLENDING = (1 / 12, 1 / 4)  # from the deep cells, between which a rotor gives way
NEIGHBOURHOOD = 0.4  # whose shape gives the direction across the wall
DISTINCT = 0.3  # between the cores of two rotors that are both worth trying


@dataclass(frozen=True)
class Rotor:
    """An Archimedean spiral about a straight filament. Lengths are in wavelengths."""

    core: np.ndarray
    axis: np.ndarray
    pitch: float

    def z(self, places: np.ndarray) -> np.ndarray:
        first = np.cross(self.axis, np.eye(3)[np.abs(self.axis).argmin()])
        offsets = places - self.core
        angle = np.arctan2(offsets @ np.cross(self.axis, first), offsets @ first)
        distance = np.linalg.norm(offsets, axis=-1)
        return np.tanh(distance / CORE) * np.exp(1j * (angle - 2 * np.pi * distance / self.pitch))

    def resembles(self, other: "Rotor") -> bool:
        apart = np.linalg.norm(np.cross(self.core - other.core, self.axis))
        return bool(self.axis @ other.axis > 0.5 and apart < DISTINCT)


@dataclass(frozen=True, eq=False)
class HiddenRotors:
    """Proposes `count` different rotors that match the surface's waves, traced back.

    Without a rotor, those would end in a focus, which does not fire again.

    Args:
        depths: Each cell's distance from the nearest observed one.
        period: In frames.
    """

    problem_of: ProblemOf
    depths: np.ndarray
    period: float
    count: int
    seed: int

    def depth_in_wavelengths(self, estimate: Estimate) -> float:
        """The greatest, in those of the estimate's own run."""
        return float(self.depths.max() / self._waves(estimate)[2])

    def share_in_waves(self, estimate: Estimate) -> float:
        """Of the unobserved cells."""
        waves = OwnWaves.of(self.problem_of(estimate), estimate, self.period)
        return float(waves.reach[self.depths > 0].mean())

    def __call__(self, estimate: Estimate) -> np.ndarray:
        """At the estimate's anchor."""
        problem, depths = self.problem_of(estimate), self.depths
        recording, (table, q, wavelength) = problem.experiment.data.recording, self._waves(estimate)
        seen = self._surface(problem.experiment, estimate.anchor)
        traced = time_reversal.traced_back(problem, estimate, seen, q, depths.max() / wavelength)

        places = np.stack(np.broadcast_arrays(*recording.positions(recording.everywhere)), -1)
        fields = self._with_rotors(traced, places / wavelength)
        return np.array([harmonics.looked_up(table, z) for z in fields], np.float32)

    def _surface(self, experiment: Experiment, frame: int) -> np.ndarray:
        """z at this frame, carried over from the nearest cycle that has not lost too much."""
        length, found = harmonics.frames_of(self.period), []
        for cycles in (0, 0.5, -0.5, 1, -1, 1.5, -1.5):
            start = max(0, min(frame + round(cycles * self.period), experiment.fitted - length))
            v = experiment.data.recording.read(slice(start, start + length))
            turn = np.exp(2j * np.pi * (frame - start) / self.period)
            found.append(harmonics.first_harmonic(v, self.period) * turn)
        known = np.array([np.isfinite(z).sum() for z in found])
        return found[np.argmax(known >= known.max() / 2)]

    def _waves(self, estimate: Estimate) -> tuple[np.ndarray, float, float]:
        """Their table of states, q and wavelength.

        The surface would overstate the last, and resting tissue has none.
        """
        problem, depths = self.problem_of(estimate), self.depths
        waves = OwnWaves.of(problem, estimate, self.period)
        reached = depths[waves.reach & (depths > 0)]
        is_inner = waves.reach & (depths >= (np.median(reached) if reached.size else 0))
        inside = time_reversal.wavenumbers(problem, estimate, waves.settled)[:, is_inner]
        q, wavenumber = np.maximum(np.quantile(inside, STEEP, 1), 1e-12)
        return waves.table, q, 2 * math.pi / wavenumber

    def _with_rotors(self, traced: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
        rng = np.random.default_rng(self.seed)
        beyond = scipy.spatial.KDTree(places[self.depths > DEEP * self.depths.max()]).query(
            places, distance_upper_bound=BLENDING[1]
        )[0]
        share = np.interp(beyond, BLENDING, [1, 0]) * (self.depths > 0)
        some = functools.partial(rng.choice, size=MATCHED_CELLS)
        compared = some(np.flatnonzero(share > 0.5))
        there, wanted = places.reshape(-1, 3)[compared], traced.ravel()[compared]
        wall = scipy.spatial.KDTree(some(places[share > 0]))
        rotors = [
            Rotor(core, rng.choice([-1, 1]) * _across(wall, core), rng.lognormal(0, PITCH_SCATTER))
            for core in rng.choice(there, DRAWS)
        ]
        matches = np.array([np.vdot(rotor.z(there), wanted) for rotor in rotors])
        chosen: list[int] = []
        for index in np.argsort(-np.abs(matches)):
            if len(chosen) < self.count and not any(
                rotors[index].resembles(rotors[n]) for n in chosen
            ):
                chosen.append(index)
        turns = np.exp(1j * np.angle(matches))
        return [share * turns[n] * rotors[n].z(places) + (1 - share) * traced for n in chosen]


def _across(wall: "scipy.spatial.KDTree", place: np.ndarray) -> np.ndarray:
    """The direction in which the tissue is thinnest; a filament shortens until it lies so."""
    near = wall.data[wall.query_ball_point(place, NEIGHBOURHOOD)] - place
    near -= near.sum(0) / max(1, len(near))
    return np.linalg.eigh(near.T @ near)[1][:, 0]
