"""The best member's path through the recording, and where its free run begins."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.estimation.problem import Problem
from hpcfit.estimation.state import SKIPPED, FitState, Progress

UNBIASED = 1e-3  # below this synchronised loss, a free run has nothing to add
FREE_CYCLES = 3
QUIET = 0.02  # the excited fraction of a tissue with no wave in it


class Stretch(NamedTuple):
    """Frames `start` to `stop` - 1: the first as it was handed in, the others as predicted.

    `sums` has a row for each frame but the first: the count, sum and sum of squares of the scored
    observations, their squared error, and how many are excited.
    """

    start: int
    stop: int
    frames: tuple[Array, ...]  # one (1, time, *space) a field
    recorded: Array  # the voltage as the instrument would see it, where it did observe
    last: Array  # the state after the last correction
    sums: np.ndarray


def replay(
    problem: Problem,
    state: FitState,
    start: int,
    stop: int,
    begin: Array | None,
    free: bool,
    rim: int | None = None,
) -> Iterator[Stretch]:
    """From the state `begin`, or else from the observation at `start`."""
    scene, members, best = problem.whole, state.members, state.members.best
    space, copies = problem.spaces[state.choices.model], np.zeros(scene.layout.groups, int)
    values = {
        "params": space.vector(members.logs[best])[None][copies],
        "unrest": members.unrest[[best]][copies].astype(np.float32),
        "steps": members.steps[[best]][copies],
    }
    observer = problem.observer(state, free, rim)
    for first, last in scene.windows(start, stop):
        shared = observer, scene.window(first, last), np.int32(first)
        batch = None if begin is None else scene.layout.take(begin, copies)
        fields, sums = scene.layout.run(_replay_window, shared, batch, values)
        frames, recorded, begin = scene.layout.select(fields, 0)
        yield Stretch(
            first, last, frames, recorded, begin, scene.layout.to_host(sums)[0].astype(float)
        )


def _replay_window(shared: Any, state: Array | None, values: dict[str, Array]) -> tuple[Any, Array]:
    observer, window, first = shared
    simulation = observer.simulation
    params = dict(zip(simulation.model.parameter_names, values["params"], strict=True))
    if state is None:
        state = observer.first_state(window[0], params, values["unrest"], values["steps"])
    local = simulation.resolved(params)

    def next_frame(state: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        observed = window[index + 1]
        predicted = simulation.advance(state, local, first + index, values["steps"])
        state, error = observer.correct(predicted, params, observed, first + index + 1)
        scored = jnp.isfinite(observed) & observer.scored
        v = jnp.where(scored, observed, 0)
        terms = jnp.stack([scored, v, v**2, error**2, v > 0.5])
        return state, (predicted, jnp.sum(terms, simulation.tissue.space_axes))

    last, outputs = jax.lax.scan(next_frame, state, jnp.arange(len(window) - 1))
    frames, sums = outputs
    frames = jnp.concatenate([state[None], frames])
    recorded = jax.vmap(observer.seen, (0, None))(frames[:, 0], params) + 0 * window
    return (tuple(jnp.moveaxis(frames, 1, 0)), recorded, last), simulation.tissue.across_parts(sums)


@dataclass(frozen=True)
class Anchor:
    """Finds the state from which the model runs freely over the last few cycles of activity.

    That is after the last wave that rose from quiet tissue, which no free run could start. An
    exact fit also skips the first half, while the hidden fields forget their start.
    """

    problem: Problem
    name: str = "recover the state"
    cost: float = 0.1

    def advance(self, state: FitState) -> Progress:
        problem, members = self.problem, state.members
        if not members.active.size:
            return SKIPPED
        scene = problem.whole
        if scene.driven:
            anchor = 0
        elif scene.depth:
            anchor = round(min(0.35 * problem.scales.cycle / scene.recording.dt, scene.fitted / 10))
        else:
            anchor = self._late_frame(state)
        state.choices.anchor = state.kept["first_anchor"] = min(anchor, scene.fitted - 2)
        state.choices.free_run_fitted = scene.driven
        for stretch in replay(problem, state, 0, state.choices.anchor + 1, None, free=False):
            state.fields["state"] = stretch.last
        return Progress(1.0)

    def _late_frame(self, state: FitState) -> int:
        problem, members = self.problem, state.members
        dt, frames = problem.whole.recording.dt, problem.whole.fitted
        # The rim counts too, as waves come in there.
        stretches = replay(problem, state, 0, frames, None, free=False, rim=0)
        sums = np.concatenate([stretch.sums for stretch in stretches])
        seen = np.flatnonzero(sums[:, 0])
        active = sums[seen, 4] > QUIET * sums[seen, 0]
        end = int(seen[active][-1]) + 1 if active.any() else frames - 1
        anchor = max(0, end - round(FREE_CYCLES * problem.scales.cycle / dt))
        # The first frames know little of the hidden fields, but a period needs a long run.
        anchor = max(anchor, min(round(problem.scales.cycle / dt), problem.whole.settling // 3))
        if members.loss[members.best] <= UNBIASED or "maps" in state.fields:
            anchor = max(anchor, end // 2)
        simulation = problem.observer(state, free=True).simulation
        if not simulation.stimuli and not simulation.drive:
            onsets = seen[1:][active[1:] & ~active[:-1]] + 1
            room = problem.scales.duration / dt / 2
            anchor = int(max([anchor, *onsets[onsets < end - room]]))
        return anchor
