"""Makes a fitted rotor turn at the recorded rate.

A rotor's period is set by its core, which is a few pixels of a short movie's loss. So a good fit
can still run several percent fast, and lose the phase within a few turns.
"""

from dataclasses import dataclass

import numpy as np

from hpcfit.estimation.problem import Problem
from hpcfit.estimation.replay import replay
from hpcfit.estimation.state import SKIPPED, FitState, Progress
from hpcfit.recordings.filters import smoothed
from hpcfit.recordings.pacing import MOST_VALUES, steady_period

CYCLES = 7  # of the forecast, over which the model is timed
ROUNDS = 2
MOST = 0.2  # change in the period's logarithm


@dataclass(frozen=True)
class KeepTime:
    """Slows or quickens the kinetics as a whole, and changes diffusion so that the speed stays."""

    problem: Problem
    name: str = "match the period"
    cost: float = 0.1

    def advance(self, state: FitState) -> Progress:
        scene, members = self.problem.whole, state.members
        space = self.problem.spaces[state.choices.model]
        powers = {p.name: p.time_power + p.length_power for p in space.model.parameters}
        frames = min(scene.fitted, MOST_VALUES // int(np.prod(scene.recording.shape)))
        if not members.active.size or any(powers[name] for name, _ in space.fixed):
            return SKIPPED
        recorded = scene.recording.read(slice(scene.fitted - frames, scene.fitted))
        if not (wanted := steady_period(smoothed(recorded, 1.0, 0.7))):
            return SKIPPED
        logs = members.logs[members.best]
        for _ in range(ROUNDS):
            found = steady_period(self._free_run(state, wanted))
            if not found or abs(change := np.log(wanted / found)) > MOST:
                break
            logs += change * np.array([powers[name] for name in space.free])
            np.clip(logs, space.low, space.high, out=logs)
            members.steps[members.best] = np.ceil(members.steps[members.best] * np.exp(abs(change)))
            state.kept["period_matched"] = True
        return Progress(1.0)

    def _free_run(self, state: FitState, period: float) -> np.ndarray:
        """With no rim, a run ignores the recording, so it can go over the same frames again."""
        scene, begin, parts = self.problem.whole, state.fields["state"], []
        length = min(scene.fitted - 1, round(period))
        fitted = scene.fitted - state.choices.anchor
        for _ in range(round((fitted + CYCLES * period) / length)):
            for stretch in replay(self.problem, state, 0, length + 1, begin, True, rim=0):
                parts.append(
                    scene.recording.as_stored(scene.layout.gather(stretch.frames[0])[0, 1:])
                )
            begin = stretch.last
        return np.concatenate(parts)[fitted:]
