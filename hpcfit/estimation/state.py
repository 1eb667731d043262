"""Everything that a fit knows between two chunks of work, and the stages that advance it."""

import enum
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

LASTING = ("state", "maps")


class Status(enum.IntEnum):
    ACTIVE = 0
    MERGED = 1  # reached the same minimum as a better member
    DROPPED = 2
    DIVERGED = 3

    @property
    def label(self) -> str:
        """Once the fit is over."""
        return "finished" if self is Status.ACTIVE else self.name.lower()


@dataclass
class Members:
    """One row a member.

    `logs` are the logarithms of its free parameters, and `unrest` says how far from rest it takes
    the hidden fields to be at the first frame.
    """

    start: np.ndarray
    logs: np.ndarray
    unrest: np.ndarray
    loss: np.ndarray
    steps: np.ndarray
    status: np.ndarray
    minimum: np.ndarray  # which distinct minimum it reached, or -1

    @classmethod
    def create(cls, count: int, parameters: int) -> "Members":
        logs, integers = np.zeros((count, parameters)), np.zeros(count, np.int32)
        loss = np.full(count, np.inf)
        return cls(
            logs, logs.copy(), np.zeros(count), loss, integers, integers.copy(), integers - 1
        )

    @property
    def points(self) -> np.ndarray:
        return np.column_stack([self.logs, self.unrest])

    @property
    def active(self) -> np.ndarray:
        return np.flatnonzero(self.status == Status.ACTIVE)

    @property
    def ranking(self) -> np.ndarray:
        """Losses compare only within a status, as members leave at different stages."""
        return np.lexsort((self.loss, self.status))

    @property
    def best(self) -> int:
        return int(self.ranking[0])


@dataclass
class Choices:
    """What the fit has decided about the recording.

    The `rim` is a border, in cells, that follows the data and is left out of the errors.
    The model runs freely from the frame `anchor` on; `free_run_fitted` says that this run
    was itself fitted, and so ends in a better state than synchronisation does.
    """

    model: str
    stencil: int
    rim: int = 0
    anchor: int = 0
    free_run_fitted: bool = False


@dataclass
class FitState:
    """`work` and `fields` are the current stage's own, on the host and on the devices.

    `fields["state"]`, where present, is the best member's state at `choices.anchor`, and lasts.
    So does `fields["maps"]`, the logarithm of each mapped parameter's local factor.
    `kept` holds host arrays that outlast their stage. Each row of `history` is the stage, the best
    loss, and then that member's parameters.
    """

    choices: Choices
    members: Members
    stage: int = 0
    loss: float | None = None  # to report, where the stage has its own
    rival: Members | None = None  # a model on trial against the chosen one
    work: dict[str, Any] = field(default_factory=dict)
    fields: dict[str, Array] = field(default_factory=dict)
    kept: dict[str, Any] = field(default_factory=dict)
    history: list[tuple[str, float, dict[str, float]]] = field(default_factory=list)


class Progress(NamedTuple):
    fraction: float  # 1 ends the stage
    milestone: bool = False  # worth a checkpoint of its own
    idle: bool = False  # the stage had nothing to do


SKIPPED = Progress(1.0, idle=True)


class Stage(Protocol):
    """Keeps nothing between calls that is not in the state, so a fit can resume after any."""

    @property
    def name(self) -> str: ...

    @property
    def cost(self) -> float:
        """Its rough share of a fit's time."""

    def advance(self, state: FitState) -> Progress:
        """Do a few seconds of work at most."""
