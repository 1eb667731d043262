"""A fit is a list of stages, each of which advances in chunks of a few seconds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from hpcfit.inference.estimate import Estimate


@dataclass(kw_only=True)
class StageState:
    """All that a stage knows between two chunks, so that a fit can resume after any."""

    estimate: Estimate
    progress: float = 0.0  # 1 ends the stage
    milestone: bool = False  # whether the last chunk is worth a checkpoint of its own


S = TypeVar("S", bound=StageState)


@dataclass(frozen=True, kw_only=True)
class Stage(ABC, Generic[S]):
    """`name` is unique in a fit, and `cost` is the stage's rough share of its time.

    It is passed over unless it `is_wanted` when its turn comes. The stages of a `fallback` count
    towards the time left only while one of them runs.
    """

    name: str
    cost: float
    fallback: str = ""
    is_wanted: Callable[[Estimate], bool] = lambda _: True
    state_type: ClassVar[type[StageState]] = StageState

    def applies(self, estimate: Estimate) -> bool:
        return bool(estimate.members.active.size) and self.is_wanted(estimate)

    @abstractmethod
    def start(self, estimate: Estimate) -> S: ...

    @abstractmethod
    def step(self, state: S) -> S:
        """One chunk. It may change `state` in place."""

    def finish(self, state: S) -> Estimate:
        return state.estimate


@dataclass(frozen=True, kw_only=True)
class Once(Stage[StageState]):
    """A stage of one chunk, which changes the estimate in place, or returns another."""

    change: Callable[[Estimate], Estimate | None]

    def start(self, estimate: Estimate) -> StageState:
        return StageState(estimate=estimate)

    def step(self, state: StageState) -> StageState:
        return StageState(estimate=self.change(state.estimate) or state.estimate, progress=1.0)
