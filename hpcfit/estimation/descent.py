"""Gauss-Newton on the synchronised errors, for every member of an ensemble."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.estimation.observer import MAX_UNREST, Observer
from hpcfit.estimation.probing import ARRAYS_A_PROBE, Probed, probe
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.scene import Scene
from hpcfit.estimation.space import ParameterSpace
from hpcfit.estimation.state import Members, Status
from hpcfit.estimation.trust_region import gauss_newton_step, least_squares
from hpcfit.solvers.simulation import COARSE

NUDGE = 3e-3  # of a logarithm, for finite differences
NEARLY_EXACT = 1e-5
NEARLY_DRIVEN = 1e-3  # a source is never quite the true one
DETOURS = 2
MAX_STEPS = 500  # a frame; stiffer parameters count as diverged
STEP_RANGE = (0.25, 1.8)  # the resolutions within which a fine step may be matched to the data


@dataclass(frozen=True)
class Descent:
    """A `fine` descent goes on to rounding error, and also finds the time step that fits best.

    A point is the free parameters' logarithms, then the member's unrest. Derivatives are finite
    differences: they need only forward runs, which every solver has, and they see across
    a model's sharp switches.
    """

    problem: Problem
    scene: Scene
    space: ParameterSpace
    stencil: int
    rim: int
    fine: bool
    held: tuple[str, ...] = ()  # free parameters that stay as they are

    @property
    def iterations(self) -> int:
        if self.held:
            return 8
        return 15 if self.fine and not (self.scene.recording.cloud or self.scene.settling) else 30

    @property
    def probes(self) -> int:
        """The point itself, a nudge of each coordinate, and a finer time step."""
        return len(self.space.free) + 3

    @property
    def batch(self) -> int:
        members = len(self.problem.guesses)
        return self.scene.batch_size(members, ARRAYS_A_PROBE * self.probes, self.probes)

    @property
    def _most_steps(self) -> int:
        return self.problem.steps or MAX_STEPS

    def steps_for(self, logs: np.ndarray, resolution: float | None = None) -> int:
        simulation = self.scene.simulate(self.space.model, self.stencil)
        resolution = resolution or (self.problem.resolution if self.fine else COARSE)
        return self.problem.steps or simulation.steps_for(self.space.params(logs), resolution)

    def losses(self, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """At any number of points, which share out the probes of as many batches as they need."""
        spare = -len(points) % self.probes
        steps = np.pad(np.where(steps > self._most_steps, 0, steps), (0, spare)).reshape(
            -1, self.probes
        )
        grouped = np.pad(points, ((0, spare), (0, 0)), "edge").reshape(*steps.shape, -1)
        losses = np.array([probed.losses for probed in self._probe(grouped, steps)])
        return np.where(steps > 0, losses, np.inf).ravel()[: len(points)]

    def linearise(self, points: np.ndarray, steps: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """Each point's loss, and the normal matrix of (errors, coordinates, time step)."""
        count = points.shape[1]
        nudged = points[:, None] + NUDGE * np.eye(self.probes, count, -1)
        each = np.repeat(steps[:, None], self.probes, 1)
        each[:, -1] = _finer(steps) if self.fine else 0
        moving = np.array(
            [
                *(name not in self.held for name in self.space.free),
                not (self.scene.driven or self.scene.settling),
            ]
        )
        each[:, 1:-1] *= moving
        each[steps > self._most_steps] = 0
        scale = np.array([1, *moving / NUDGE, 1])
        results = []
        for probed, ran in zip(self._probe(nudged, each), each[:, 0] > 0, strict=True):
            if ran and np.isfinite(probed.losses).all():
                is_near = probed.losses[0] < (NEARLY_EXACT if probed.forgetting else NEARLY_DRIVEN)
                normal = probed.normal_matrix(8 if self.fine and is_near else 0)
                results.append((probed.losses[0], normal * np.outer(scale, scale)))
            else:
                results.append((np.inf, np.zeros((self.probes, self.probes))))
        return results

    def _probe(self, points: np.ndarray, steps: np.ndarray) -> list[Probed]:
        count, batch = len(points), self.batch
        scales, model = self.problem.scales, self.space.model
        observer = Observer.create(self.scene, scales, model, self.stencil, self.rim)
        params = np.array([[self.space.vector(point) for point in row] for row in points])
        padded = np.arange(count + -count % batch)
        results = []
        for rows in np.split(padded, len(padded) // batch):
            values = {
                "params": params[rows % count],
                "unrest": points[rows % count, :, -1].astype(np.float32),
                "steps": (steps[rows % count] * (rows < count)[:, None]).astype(np.int32),
            }
            results += probe(
                self.scene, observer, values, None, 0, self.scene.enough, self.scene.settling
            )
        return results[:count]

    def begin(self, members: Members, steps: np.ndarray | None = None) -> dict[str, Any]:
        count = len(members.loss)
        if steps is None:
            steps = np.array([self.steps_for(logs) for logs in members.logs], np.int32)
        return {
            "running": members.status == Status.ACTIVE,
            "iteration": np.zeros(count, np.int32),
            "detours": np.zeros(count, np.int32),
            "radius": np.full(count, 0.7),
            "gain": np.ones(count),
            "trial": members.points,
            "trial_steps": steps.copy(),
            "normal": np.zeros((count, self.probes, self.probes)),
        }

    def iterate(self, members: Members, work: dict[str, Any], queue: np.ndarray) -> None:
        """One iteration for the first batch of the running members in `queue`."""
        chosen = queue[work["running"][queue]][: self.batch]
        if not chosen.size:
            return
        results = self.linearise(work["trial"][chosen], work["trial_steps"][chosen])
        for member, (loss, normal) in zip(chosen, results, strict=True):
            work["iteration"][member] += 1
            wanted = self._respond(members, work, member, loss, normal)
            work["running"][member] = wanted and work["iteration"][member] < self.iterations

    def _respond(
        self, members: Members, work: dict[str, Any], member: int, loss: float, normal: np.ndarray
    ) -> bool:
        """Takes in a trial's outcome and sets the next. Returns whether that is worth running."""
        first, trial = work["iteration"][member] == 1, work["trial"][member]
        radius, length = work["radius"][member], np.linalg.norm(trial - members.points[member])
        if math.isfinite(loss) and (first or loss < members.loss[member]):
            members.logs[member], members.unrest[member] = trial[:-1], trial[-1]
            members.loss[member], members.steps[member] = loss, work["trial_steps"][member]
            work["normal"][member], work["detours"][member] = normal, 0
            work["radius"][member] = min(1.5, max(radius, 2 * length))
            return self._propose(members, work, member, retime=self.fine and radius >= 0.7)
        if first:
            members.status[member], members.loss[member] = Status.DIVERGED, np.inf
            return False
        if math.isfinite(loss) and work["detours"][member] < DETOURS:
            # A long step along a curved valley lands on its wall, one short step from the floor.
            step, gain = self._step(normal, trial, length / 2)
            if loss * (1 - gain) < 0.8 * members.loss[member]:
                work["detours"][member] += 1
                work["trial"][member] = trial + step
                work["trial_steps"][member] = self._stable(
                    trial + step, work["trial_steps"][member]
                )
                return True
        work["radius"][member], work["detours"][member] = min(radius, length) / 3, 0
        return self._propose(members, work, member, retime=False)

    def _propose(self, members: Members, work: dict[str, Any], member: int, retime: bool) -> bool:
        point, steps, normal = members.points[member], members.steps[member], work["normal"][member]
        if retime and not self.problem.steps:
            steps, normal = self._match_time_step(point, normal, int(steps))
        step, gain = self._step(normal, point, work["radius"][member])
        work["trial"][member], work["gain"][member] = point + step, gain
        work["trial_steps"][member] = self._stable(point + step, steps)
        tolerance, worthwhile = (3e-6, 1e-2) if self.fine else (5e-3, 2e-3)
        if self.fine and self.scene.settling:  # most of the loss is noise, which no step removes
            tolerance, worthwhile = 1e-3, 3e-5 if self.scene.is_only_noisy else 1e-3
        moves = np.abs(step[:-1]).max(initial=0) > tolerance and gain > worthwhile
        return bool(moves or steps != members.steps[member])

    def _stable(self, point: np.ndarray, steps: int) -> int:
        """A fine descent keeps its steps while it can, as a change would jolt the loss."""
        if self.fine:
            return max(steps, self.steps_for(point, STEP_RANGE[1]))
        return self.steps_for(point)

    def _step(self, normal: np.ndarray, point: np.ndarray, radius: float) -> Any:
        low, high = self.space.low, self.space.high
        if self.scene.is_only_noisy and not self.fine:
            # Noise on a patch leaves long valleys, from whose far ends no logarithm comes back.
            usual = [self.space.logs(ends) for ends in zip(*self.space.starts, strict=True)]
            low = np.maximum(low, np.minimum(usual[0], point[:-1]))
            high = np.minimum(high, np.maximum(usual[1], point[:-1]))
        low, high = np.append(low, 0), np.append(high, MAX_UNREST)
        return gauss_newton_step(normal[:-1, :-1], point, low, high, radius)

    def _match_time_step(
        self, point: np.ndarray, normal: np.ndarray, steps: int
    ) -> tuple[int, np.ndarray]:
        """Where the time step is what limits the fit, the number of steps that would fit best.

        The solver's error is a known power of the steps, so the last probe is one more column of a
        linear problem. Also returns the normal matrix expected there.
        """
        without = least_squares(normal[:-1, :-1])[1]
        solution, remaining = least_squares(normal)
        if remaining > 0.7 * without:
            return steps, normal
        power = -self.scene.simulate(self.space.model, self.stencil).solver.order
        per_probe = float(_finer(steps)) ** power - steps**power
        wanted = max(steps**power + solution[-1] * per_probe, 1e-20) ** (1 / power)
        most, fewest = (self.steps_for(point, resolution) for resolution in STEP_RANGE)
        better = int(np.clip(round(wanted), fewest, min(most, MAX_STEPS)))
        shift = np.eye(len(normal))
        shift[0, -1] = (better**power - steps**power) / per_probe
        return better, shift @ normal @ shift.T

    def held_back_loss(self, point: np.ndarray, steps: int) -> float:
        """The squared error on the frames that no fit may see."""
        scene, copies = self.scene, (self.scene.layout.groups, 1)
        values = {
            "params": np.tile(self.space.vector(point), (*copies, 1)),
            "unrest": np.full(copies, point[-1], np.float32),
            "steps": np.full(copies, steps, np.int32),
        }
        observer = Observer.create(
            scene, self.problem.scales, self.space.model, self.stencil, self.rim
        )
        probed = probe(scene, observer, values, None, 0, scene.recording.frames, scene.fitted - 1)
        return float(np.nan_to_num(probed[0].squares.sum(), nan=np.inf))

    def reachable_loss(self, point: np.ndarray) -> float:
        """The loss expected after one full step from here."""
        ((loss, normal),) = self.linearise(point[None], np.array([self.steps_for(point)]))
        return loss * (1 - self._step(normal, point, 1.0)[1])


def _finer(steps: Any) -> Any:
    return steps + 1 + steps // 4
