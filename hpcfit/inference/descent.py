"""Gauss-Newton on the errors of nudged runs, for every member of an ensemble."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from hpcfit.inference import trust_region
from hpcfit.inference.arrivals import Arrivals
from hpcfit.inference.ensemble import Members, Status
from hpcfit.inference.error_bars import VAGUEST, covariance_of, prior_precision
from hpcfit.inference.nudging import MAX_REFRACTORINESS
from hpcfit.inference.observer import Runs
from hpcfit.inference.probing import DIFFERENCE, Probed, probe, probe_one
from hpcfit.inference.problem import Problem
from hpcfit.inference.train_errors import TimedBeats
from hpcfit.inference.trust_region import Iterate, TrustRegion, gauss_newton_step, least_squares

MAX_STEPS = 500  # a frame; stiffer parameters count as diverged


@dataclass(frozen=True)
class Convergence:
    """How a descent goes on to rounding error, and finds the time step that fits best.

    Args:
        resolutions: The finest and the coarsest to which the time step may be matched.
        worthwhile: It is matched where that leaves less than this share of the loss.
        near: The loss below which the weights look ahead; see `Probed.normal_matrix`.
        look_ahead: By how many rounds.
    """

    resolutions: tuple[float, float]
    worthwhile: float
    near: float
    look_ahead: int


@dataclass(frozen=True, kw_only=True)
class DescentSettings:
    """A descent ends when no logarithm would move by `tolerance`, or the loss fall by `least_gain`.

    Args:
        members: How many there are in all, which sets the size of a batch.
        resolution: Of the time step.
        detour_ratio: A detour must promise this share of the best loss, or less.
        held: Free parameters that stay as they are.
        refractoriness: Whether the initial refractoriness is fitted.
        beyond_starts: How far a logarithm may leave the range from which starts are drawn.
        prior_deviation: Of a logarithm, around the middle of that range. The steps heed it.
        penalises: Whether the loss does too. If not, a step towards the prior is never taken.
        difference: A probe's move.
    """

    members: int
    region: TrustRegion
    resolution: float
    tolerance: float
    least_gain: float
    detour_ratio: float
    convergence: Convergence | None = None
    held: frozenset[str] = frozenset()
    refractoriness: bool = True
    beyond_starts: float = math.inf
    prior_deviation: float = VAGUEST
    penalises: bool = False
    difference: float = DIFFERENCE


@dataclass(kw_only=True)
class MemberIterate(Iterate):
    """Its point is the free parameters' logarithms, then the initial refractoriness."""

    steps: int
    trial_steps: int
    gain: float = 1.0  # the share of the loss that the trial should remove


@dataclass(frozen=True)
class Descent:
    """Derivatives are finite differences, which see across a model's sharp switches.

    The errors are those in the frames, unless something else is `compared`.
    """

    problem: Problem
    settings: DescentSettings
    rim: int
    compared: Arrivals | TimedBeats | None = None

    @property
    def probes(self) -> int:
        return self.problem.probes

    @property
    def batch(self) -> int:
        arrays = self.problem.footprint(1).probing(1, self.probes, 0)
        return self.problem.budget.batch_size(self.settings.members, arrays, self.probes)

    def steps_for(self, logs: np.ndarray) -> int:
        return self.problem.steps_for(logs, self.settings.resolution)

    def begin(self, members: Members, keep_steps: bool = False) -> list[MemberIterate]:
        steps = members.steps.tolist() if keep_steps else [None] * len(members)
        active = (members.status == Status.ACTIVE).tolist()
        return list(map(self.at, members.points, steps, active))

    def at(
        self, point: np.ndarray, steps: int | None = None, running: bool = True
    ) -> MemberIterate:
        steps = self.steps_for(point) if steps is None else steps
        radius = self.settings.region.radius
        return MemberIterate(
            point=point, trial=point, radius=radius, steps=steps, trial_steps=steps, running=running
        )

    def advance(self, members: Members, iterates: Sequence[MemberIterate], queue: Any) -> None:
        """One iteration for the first batch of the running members in `queue`."""
        if not (chosen := [member for member in queue if iterates[member].running][: self.batch]):
            return
        trust_region.advance(self, [iterates[member] for member in chosen], self.settings.region)
        for member in chosen:
            if math.isfinite((found := iterates[member]).loss):
                members.logs[member] = found.point[:-1]
                members.refractoriness[member] = found.point[-1]
                members.loss[member], members.steps[member] = found.loss, found.steps
            else:
                members.diverge(member)

    def losses(self, points: np.ndarray, steps: Any) -> np.ndarray:
        """At any number of points, which share out the probes of as many batches as they need."""
        spare = -len(points) % self.probes
        steps = np.pad(self._affordable(np.full(len(points), steps)), (0, spare))
        grouped = np.pad(points, ((0, spare), (0, 0)), "edge").reshape(
            -1, self.probes, points.shape[1]
        )
        losses = [probed.losses for probed in self._probe(grouped, steps.reshape(-1, self.probes))]
        return np.where(steps > 0, np.ravel(losses), np.inf)[: len(points)]

    def late_loss(self, point: np.ndarray, frames: int) -> float:
        """The squared error on so many of the last frames that may be fitted."""
        experiment, observer = self.problem.experiment, self.problem.observer(self.rim)
        runs = self.problem.runs(point[None, :-1], point[-1], self.steps_for(point))
        first = max(0, experiment.fitted - 1 - frames)
        probed = probe_one(experiment, observer, runs, range(experiment.fitted), first)
        return float(np.nan_to_num(probed.squares.sum(), nan=np.inf))

    def reachable_loss(self, point: np.ndarray) -> float:
        """The loss expected after one full step from here."""
        ((loss, normal),) = self.normal_equations(point[None], np.array([self.steps_for(point)]))
        return loss * (1 - self._step(normal, point, 1.0)[1])

    def linearise(self, iterates: Sequence[MemberIterate]) -> list[tuple[float, np.ndarray]]:
        points, steps = zip(*((each.trial, each.trial_steps) for each in iterates), strict=True)
        return self.normal_equations(np.array(points), np.array(steps))

    def accept(self, iterate: MemberIterate) -> None:
        iterate.steps = iterate.trial_steps

    def detour(
        self, iterate: MemberIterate, loss: float, normal: np.ndarray, radius: float
    ) -> bool:
        step, gain = self._step(normal, iterate.trial, radius)
        if promising := loss * (1 - gain) < self.settings.detour_ratio * iterate.loss:
            self._try(iterate, iterate.trial + step, iterate.trial_steps)
        return bool(promising)

    def propose(self, iterate: MemberIterate, trusted: bool) -> bool:
        settings, steps, normal = self.settings, iterate.steps, np.asarray(iterate.normal)
        if trusted and settings.convergence and not self.problem.steps:
            steps, normal = self._match_time_step(
                iterate.point, normal, steps, settings.convergence
            )
        step, iterate.gain = self._step(normal, iterate.point, iterate.radius)
        self._try(iterate, iterate.point + step, steps)
        moves = np.abs(step[:-1]).max(initial=0) > settings.tolerance
        return bool((moves and iterate.gain > settings.least_gain) or steps != iterate.steps)

    def _try(self, iterate: MemberIterate, trial: np.ndarray, steps: int) -> None:
        """A converging descent keeps its steps while it can, as a change would jolt the loss."""
        if convergence := self.settings.convergence:
            steps = max(steps, self.problem.steps_for(trial, convergence.resolutions[1]))
        iterate.trial, iterate.trial_steps = trial, steps if convergence else self.steps_for(trial)

    def _affordable(self, steps: np.ndarray) -> np.ndarray:
        return np.where(steps > (self.problem.steps or MAX_STEPS), 0, steps)

    def normal_equations(
        self, points: np.ndarray, steps: np.ndarray
    ) -> list[tuple[float, np.ndarray]]:
        """The normal matrices are of (errors, coordinates, time step)."""
        settings, convergence = self.settings, self.settings.convergence
        free = (name not in settings.held for name in self.problem.parameters.free)
        moving = np.array([*free, settings.refractoriness])
        each = np.column_stack([steps, np.outer(steps, moving), _finer(steps) * bool(convergence)])
        each[self._affordable(steps) == 0] = 0
        nearby = points[:, None] + settings.difference * np.eye(self.probes, points.shape[1], -1)
        scale, results = np.array([1, *moving / settings.difference, 1]), []
        for point, probed, ran in zip(points, self._probe(nearby, each), each[:, 0], strict=True):
            if ran and np.isfinite(losses := probed.losses).all():
                rounds = (
                    convergence.look_ahead if convergence and losses[0] < convergence.near else 0
                )
                normal = probed.normal_matrix(rounds) * np.outer(scale, scale)
                has_prior = settings.prior_deviation < VAGUEST
                penalty = self._add_prior(normal, point[:-1], probed) if has_prior else 0
                results.append((float(losses[0] * (1 + settings.penalises * penalty)), normal))
            else:
                results.append((math.inf, np.zeros((self.probes, self.probes))))
        return results

    def _add_prior(self, normal: np.ndarray, logs: np.ndarray, probed: Probed) -> float:
        """Beside as many observations as the blocks' disagreement leaves independent.

        Returns its penalty, as a share of the squared error.
        """
        space, count, size = self.problem.parameters, probed.observations.sum(), len(logs) + 1
        prior = prior_precision(space, self.settings.prior_deviation)
        scatter = covariance_of(
            probed.gram[:, :size, :size], count, prior * self.settings.difference**2
        )[1]
        prior *= normal[0, 0] * max(1.0, scatter) / max(count, 1)
        normal[1:size, 1:size] += prior
        offset = logs - np.mean(space.start_box, 0)
        normal[0, 1:size] += prior @ offset
        normal[1:, 0] = normal[0, 1:]
        return float(offset @ prior @ offset / max(normal[0, 0], 1e-30))

    def _probe(self, points: np.ndarray, steps: np.ndarray) -> list[Probed]:
        problem, count = self.problem, len(points)
        results: list[Probed] = []
        runs = problem.runs(points[..., :-1], points[..., -1], steps)
        size = self.batch
        if problem.simulation.solver.name != "fused":  # under vmap, no steps cost as much as any
            size = problem.budget.shrunk(size, max(count, 1))
        for rows in np.arange(count + -count % size).reshape(-1, size):
            batch = jax.tree.map(lambda x, rows=rows: x[rows % count], runs)
            batch.steps[rows >= count] = 0
            results += self._probe_batch(batch)
        return results[:count]

    def _probe_batch(self, batch: Runs) -> list[Probed]:
        experiment, observer = self.problem.experiment, self.problem.observer(self.rim)
        if self.compared:
            return self.compared.probe(experiment, observer, batch)
        return probe(experiment, observer, batch, range(experiment.distinct), experiment.settling)

    def _step(
        self, normal: np.ndarray, point: np.ndarray, radius: float
    ) -> tuple[np.ndarray, float]:
        space = self.problem.parameters
        (first, last), beyond = space.start_box, self.settings.beyond_starts
        low = np.maximum(space.low, np.minimum(first - beyond, point[:-1]))
        high = np.minimum(space.high, np.maximum(last + beyond, point[:-1]))
        low, high = np.append(low, 0), np.append(high, MAX_REFRACTORINESS)
        return gauss_newton_step(normal[:-1, :-1], point, low, high, radius)

    def _match_time_step(
        self, point: np.ndarray, normal: np.ndarray, steps: int, convergence: Convergence
    ) -> tuple[int, np.ndarray]:
        """Where the time step is what limits the fit, the number of steps that would fit best.

        The solver's error is a known power of the steps, so the last probe is one more column of a
        linear problem. Also returns the normal matrix expected there.
        """
        solution, remaining = least_squares(normal)
        if remaining > convergence.worthwhile * least_squares(normal[:-1, :-1])[1]:
            return steps, normal
        power = -self.problem.simulation.solver.order
        per_probe = float(_finer(steps)) ** power - steps**power
        wanted = max(steps**power + solution[-1] * per_probe, 1e-20) ** (1 / power)
        most, fewest = (self.problem.steps_for(point, x) for x in convergence.resolutions)
        better = int(np.clip(round(wanted), fewest, min(most, MAX_STEPS)))
        shift = np.eye(len(normal))
        shift[0, -1] = (better**power - steps**power) / per_probe
        return better, shift @ normal @ shift.T


def _finer(steps: Any) -> Any:
    return steps + 1 + steps // 4
