"""The one loop that advances stages. Checkpoints, stop requests and progress live here alone."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.stage import Stage, StageState
from hpcfit.parallel.processes import any_process
from hpcfit.service.runs.outlook import Outlook
from hpcfit.service.runs.update import Update


@dataclass
class Position:
    """How far a run has come: all that a checkpoint holds.

    Args:
        stages: The names of all its stages, in order.
        state: That of the current stage if it has `begun`, and else only the estimate.
        done: How many stages are over.
        history: For each chunk, its stage, the best loss, and that member's parameters.
    """

    stages: list[str]
    state: StageState
    done: int = 0
    begun: bool = False
    history: list[Any] = field(default_factory=list)

    @classmethod
    def before(cls, stages: Sequence[Stage[Any]], estimate: Estimate) -> "Position":
        return cls([stage.name for stage in stages], StageState(estimate=estimate))

    @property
    def estimate(self) -> Estimate:
        return self.state.estimate


@dataclass(frozen=True)
class Driver:
    stages: Sequence[Stage[Any]]
    parameters: Callable[[Estimate], dict[str, float]]
    report: Callable[[Update], None]
    save: Callable[[Position], None] = lambda _: None
    stop_requested: Callable[[], bool] = lambda: False
    save_every: float = math.inf
    clock: Callable[[], float] = time.monotonic

    def run(self, position: Position) -> bool:
        """True when every stage is done; False when stopped on request, with the position saved."""
        if any_process(self.stop_requested())[0]:
            return False
        by_name = {stage.name: stage for stage in self.stages}
        stages = [by_name[name] for name in position.stages]
        saved_at = chunk_began = self.clock()
        outlook = Outlook(saved_at, position.state.progress)
        while position.done < len(stages):
            index, stage = position.done, stages[position.done]
            if not (position.begun or stage.applies(position.estimate)):
                position.done += 1
                continue
            state = _one_chunk(stage, position)
            estimate, ended, now = position.estimate, not position.begun, self.clock()
            loss = estimate.member_loss if estimate.loss is None else estimate.loss
            position.history.append((stage.name, loss, parameters := self.parameters(estimate)))
            costs = [each.cost * (each.fallback in ("", stage.fallback)) for each in stages]
            overall, left = outlook.after_a_chunk(costs, index, state.progress, now)
            self.report(Update(stage.name, ended, overall, left, loss, parameters))

            # Due already if waiting for another chunk like this one would overrun.
            overdue = now + (now - chunk_began) - saved_at >= self.save_every
            stop, overdue = any_process(self.stop_requested(), overdue)
            if stop or ended or state.milestone or overdue:
                self.save(position)
                saved_at = self.clock()
            if stop and position.done < len(stages):
                return False
            chunk_began = self.clock()
        return True


def _one_chunk(stage: Stage[Any], position: Position) -> StageState:
    state = position.state if position.begun else stage.start(position.estimate)
    state = stage.step(state) if state.progress < 1 else state
    position.begun = bool(state.progress < 1)
    position.state = state if position.begun else StageState(estimate=stage.finish(state))
    position.done += not position.begun
    return state
