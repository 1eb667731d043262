"""The members of an ensemble, and which of them found the same answer."""

import enum
from dataclasses import dataclass

import numpy as np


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
    """One row a member."""

    start: np.ndarray
    logs: np.ndarray  # of its free parameters
    refractoriness: np.ndarray  # its initial refractoriness, which is 0 at rest
    loss: np.ndarray
    steps: np.ndarray  # a frame
    status: np.ndarray
    minimum: np.ndarray  # which distinct minimum it reached, or -1

    @classmethod
    def create(cls, count: int, parameters: int) -> "Members":
        logs, integers = np.zeros((count, parameters)), np.zeros(count, np.int32)
        loss = np.full(count, np.inf)
        return cls(
            logs, logs.copy(), np.zeros(count), loss, integers, integers.copy(), integers - 1
        )

    def __len__(self) -> int:
        return len(self.loss)

    @property
    def points(self) -> np.ndarray:
        return np.column_stack([self.logs, self.refractoriness])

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

    def diverge(self, members: np.ndarray | int) -> None:
        self.status[members], self.loss[members] = Status.DIVERGED, np.inf


@dataclass(frozen=True)
class Selection:
    """Which members go on after a stage.

    Args:
        same: Members whose logarithms all differ by less than this share a minimum.
        most: How many minima keep their best member active. With None, every member goes on.
        worst_ratio: The largest loss that is kept, relative to the best.
    """

    same: float
    most: int | None = None
    worst_ratio: float = np.inf

    def apply(self, members: Members) -> None:
        self._number_minima(members)
        if self.most is None:
            return
        ranking = members.ranking
        limit = self.worst_ratio * members.loss[ranking[0]]
        kept: set[int] = set()
        for member in ranking[: len(members.active)]:
            if members.minimum[member] in kept:
                members.status[member] = Status.MERGED
            elif len(kept) < self.most and members.loss[member] <= limit:
                kept.add(members.minimum[member])
            else:
                members.status[member] = Status.DROPPED

    def _number_minima(self, members: Members) -> None:
        """From the best one down."""
        leaders: list[int] = []
        members.minimum[:] = -1
        for member in members.ranking:
            if members.status[member] == Status.DIVERGED:
                continue
            distance = np.abs(members.logs[leaders] - members.logs[member]).max(1, initial=0)
            near = np.flatnonzero(distance < self.same)
            members.minimum[member] = near[0] if near.size else len(leaders)
            if not near.size:
                leaders.append(member)
