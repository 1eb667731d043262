"""The best member's path through the recording."""

import collections
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.observer import Runs
from hpcfit.inference.problem import Problem
from hpcfit.solvers.simulation import COARSE, Frame


class Stretch(NamedTuple):
    """Frames `start` to `stop` - 1: the first as it was handed in, the others as predicted.

    `sums` has a row for each frame but the first: the count, sum and sum of squares of the scored
    observations, their squared error, and how many are excited.
    """

    start: int
    stop: int
    frames: tuple[Array, ...]  # one (1, time, *space) a field
    recorded: Array  # as the instrument would see them, where it did observe
    last: Array  # the state after the last correction
    sums: np.ndarray


def replay(
    problem: Problem,
    estimate: Estimate,
    frames: range,
    begin: Array | None,
    *,
    free: bool,
    rim: int | None = None,
) -> Iterator[Stretch]:
    """From the state `begin`, or else from the observer's first. The rim is the estimate's."""
    data = problem.experiment.data
    run = problem.runs(estimate.logs, estimate.refractoriness, estimate.steps)
    observer = problem.observer(estimate.rim if rim is None else rim, free, estimate.maps)
    for first, last in data.spans(frames.start, frames.stop):
        shared = observer, data.window(first, last), np.int32(first)
        (fields, recorded, begin), sums = data.layout.run_one(_replay_window, shared, begin, run)
        yield Stretch(first, last, fields, recorded, begin, sums.astype(float))


def last_state(stretches: Iterator[Stretch]) -> Array:
    return collections.deque(stretches, 1)[0].last


def sums_of(stretches: Iterator[Stretch]) -> np.ndarray:
    return np.concatenate([stretch.sums for stretch in stretches])


def mean_square(problem: Problem, estimate: Estimate, stop: int, *, free: bool) -> float:
    """Of the errors from the anchor on; infinite if the run diverges."""
    run = replay(problem, estimate, range(estimate.anchor, stop), estimate.state, free=free)
    count, _, _, squares, _ = sums_of(run).sum(0)
    return float(squares / count) if count and math.isfinite(squares) else math.inf


def move_anchor(problem: Problem, estimate: Estimate, frame: int, *, free: bool = True) -> None:
    """To this frame, if that is later."""
    if frame > estimate.anchor:
        run = replay(
            problem, estimate, range(estimate.anchor, frame + 1), estimate.state, free=free
        )
        estimate.anchor, estimate.state = frame, last_state(run)


def with_stable_steps(problem: Problem, estimate: Estimate) -> Estimate:
    """A copy for this problem, of an estimate whose time steps may have been another grid's."""
    copied = estimate.copy()
    _stabilise(problem, copied)
    return copied


def _stabilise(problem: Problem, estimate: Estimate) -> None:
    estimate.move(estimate.logs, max(estimate.steps, problem.steps_for(estimate.logs, COARSE)))


def recover_state(problem: Problem, estimate: Estimate, anchor: int) -> None:
    """Gives the estimate the state that a nudged run has at this frame."""
    _stabilise(problem, estimate)
    estimate.anchor, estimate.free_run_fitted = anchor, not problem.experiment.nudging
    estimate.state = last_state(replay(problem, estimate, range(anchor + 1), None, free=False))


def forecast_held_back(problem: Problem, estimate: Estimate) -> None:
    """Keeps each held-back frame's summed errors, for a forecast that nothing corrects."""
    fitted, frames = problem.experiment.fitted, problem.experiment.frames
    known, free = range(estimate.anchor, fitted), estimate.free_run_fitted
    latest = last_state(replay(problem, estimate, known, estimate.state, free=free))
    ahead = replay(problem, estimate, range(fitted - 1, frames), latest, free=True, rim=0)
    estimate.held_back = sums_of(ahead)


def _replay_window(shared: Any, state: Array | None, run: Runs) -> tuple[Any, Array]:
    observer, window, first = shared
    params = observer.named(run.params)
    if state is None:
        state = observer.first_state(params, window[0], run.refractoriness, run.steps)

    def keep(frame: Frame) -> tuple[Array, Array]:
        observed = window[frame.number]
        scored = jnp.isfinite(observed) & observer.scored
        v = jnp.where(scored, observed, 0)
        terms = jnp.stack([scored, v, v**2, frame.innovation**2, v > 0.5], dtype=v.dtype)
        return frame.predicted, jnp.sum(terms, range(1, terms.ndim))

    last, (frames, sums) = observer.run(params, state, window, first, run.steps, keep)
    frames = jnp.concatenate([state[None], frames])
    recorded = observer.seen(params, frames) + 0 * window
    fields = tuple(jnp.moveaxis(frames, 1, 0))
    return (fields, recorded, last), observer.simulation.geometry.across_parts(sums)
