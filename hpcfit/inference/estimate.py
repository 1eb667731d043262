"""What one stage of a fit hands to the next."""

import copy
import dataclasses
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from jax import Array

from hpcfit.inference.ensemble import Members
from hpcfit.inference.filtered import Filtered


@dataclass
class Covariance:
    """Of the free parameters' logarithms.

    `scatter` says how far blocks of frames disagree, relative to independent errors. The "free run"
    method allows for only part of the unknown state, and so gives a lower bound.
    """

    matrix: np.ndarray
    method: Literal["nudged", "free run", "steady wave", "bootstrap", "filter"]
    scatter: float = 0.0


@dataclass
class Rival:
    model: str
    filtered: Filtered


@dataclass
class Estimate:
    """All that a fit has found. Arrays on the devices are (1, any, *space), for the best member.

    Args:
        model: The name of the chosen one.
        stencil: Its number of points.
        members: The ensemble.
        rim: A border, in cells, that follows the data and is left out of the errors.
        anchor: The frame from which the model runs freely.
        state: The state at that frame.
        free_run_fitted: Whether that run was itself fitted, and so ends in a better state than
            nudging does.
        maps: The logarithm of each mapped parameter's local factor.
        loss: The mean squared error, or its robust form, once it is no longer the members' own.
        covariance: Of the parameters.
        uncertainty: Of v inside a wall, as an RMS over the last frames.
        sensitivity: Each cell's to motion, once that signal is fitted in the place of its twitch.
        model_scores: The errors by which the model was chosen.
        held_back: The sums of a forecast of the held-back frames, as in `Stretch`.
        period_matched: Whether time was rescaled to the recorded period.
        pace: The factor by which that multiplied the rates, if it is known.
        filtered: What the filter has found, if it took over. It then holds the state.
        rival: Another model's, which is set aside while this one is tried.
        set_aside: The models that the filter has found wrong, and that made way for another.
        recording: Which of several recordings it is of, from 0.
        others: The estimates of those that are not being worked on.
        disputed: The shared parameters on which the recordings, fitted alone, clearly disagree.
    """

    model: str
    stencil: int
    members: Members
    rim: int = 0
    anchor: int = 0
    state: Array | None = None
    free_run_fitted: bool = False
    maps: Array | None = None
    loss: float | None = None
    covariance: Covariance | None = None
    model_scores: dict[str, float] = field(default_factory=dict)
    held_back: np.ndarray | None = None
    period_matched: bool = False
    pace: float | None = None
    filtered: Filtered | None = None
    rival: Rival | None = None
    set_aside: list[str] = field(default_factory=list)
    uncertainty: Array | None = None
    sensitivity: Array | None = None
    recording: int = 0
    others: list["Estimate"] = field(default_factory=list)
    disputed: list[str] = field(default_factory=list)

    @property
    def each(self) -> list["Estimate"]:
        """For every recording that has one, in their order."""
        estimates = [dataclasses.replace(self, others=[]), *self.others]
        return sorted(estimates, key=lambda estimate: estimate.recording)

    @property
    def logs(self) -> np.ndarray:
        """The best member's, as are the next three."""
        return self.members.logs[self.members.best]

    @property
    def refractoriness(self) -> float:
        return float(self.members.refractoriness[self.members.best])

    @property
    def steps(self) -> int:
        return int(self.members.steps[self.members.best])

    @property
    def member_loss(self) -> float:
        return float(self.members.loss[self.members.best])

    @property
    def free_from(self) -> int:
        """The first frame of the free run that is reported."""
        return self.filtered.anchor.frame if self.filtered and self.filtered.anchor else self.anchor

    def copy(self) -> "Estimate":
        """One whose parameters and state can move without changing this one's."""
        return dataclasses.replace(self, members=copy.deepcopy(self.members))

    def move(self, logs: np.ndarray, steps: int | None = None) -> None:
        """Gives the best member these parameters."""
        best = self.members.best
        self.members.logs[best], self.members.steps[best] = logs, steps or self.steps
