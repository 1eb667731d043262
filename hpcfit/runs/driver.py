"""The one loop that advances stages. Checkpoints, stop requests and progress live here alone."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hpcfit.estimation.state import FitState, Stage
from hpcfit.runs.processes import any_process
from hpcfit.runs.update import Update

Describe = Callable[[FitState], tuple[float, dict[str, float]]]
"""The best loss so far, and its parameters."""


@dataclass(frozen=True)
class Driver:
    stages: Sequence[Stage]
    describe: Describe
    save: Callable[[FitState], None]
    report: Callable[[Update], None]
    stop_requested: Callable[[], bool]
    save_every: float
    clock: Callable[[], float] = time.monotonic

    def run(self, state: FitState) -> bool:
        """True when every stage is done; False when stopped on request, with the state saved."""
        if any_process(self.stop_requested())[0]:
            return False
        saved_at = chunk_began = self.clock()
        pace: tuple[float, float] | None = (
            None  # the time and fraction of this stage's first report
        )
        while state.stage < len(self.stages):
            stage = self.stages[state.stage]
            progress = stage.advance(state)
            ended, now = progress.fraction >= 1, self.clock()
            if not progress.idle:
                loss, parameters = self.describe(state)
                state.history.append((stage.name, loss, parameters))
                pace = pace or (now, progress.fraction)
                overall, left = self._estimate(state.stage, progress.fraction, now, pace)
                self.report(Update(stage.name, ended, overall, left, loss, parameters))
            if ended:
                state.stage, state.work, pace = state.stage + 1, {}, None

            # Due already if waiting for another chunk like this one would overrun.
            overdue = now + (now - chunk_began) - saved_at >= self.save_every
            stop, overdue = any_process(self.stop_requested(), overdue)
            if stop or (not progress.idle and (ended or progress.milestone or overdue)):
                self.save(state)
                saved_at = self.clock()
            if stop and state.stage < len(self.stages):
                return False
            chunk_began = self.clock()
        return True

    def _estimate(
        self, index: int, fraction: float, now: float, pace: tuple[float, float]
    ) -> tuple[float, float | None]:
        """The fraction of the whole fit that is done, and the seconds left at this stage's pace."""
        costs = [stage.cost for stage in self.stages]
        done = sum(costs[:index]) + costs[index] * fraction
        gained = costs[index] * (fraction - pace[1])
        left = (sum(costs) - done) * (now - pace[0]) / gained if gained > 0 else None
        return done / sum(costs), left
