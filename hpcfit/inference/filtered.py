"""All that the filter has found on one grid."""

from dataclasses import dataclass, field

import numpy as np

from hpcfit.inference.conduction import Conduction
from hpcfit.inference.ensemble import Members
from hpcfit.measurements.calibration import Calibration


@dataclass
class Moment:
    """The state that begins a frame's exposure."""

    frame: int
    state: np.ndarray


@dataclass
class Filtered:
    """`point` joins the first three, and the errors are those of its entries.

    Args:
        logs: Of the free parameters.
        optics: The camera's, as `image` takes them.
        fibres: As `with_fibre_map` takes them; none in isotropic tissue.
        cells: Along a pixel's side.
        first: The state on those cells from which a pass starts.
        calibration: Of the pixels.
        spread: The size of the model's error in a frame, which the members are given as noise.
        nudged: The members as nudging left them.
        passes: How many have led to it.
        anchor: Where the result's free run starts.
        last_cycle: Where the free run that judges the filter starts.
        last: The latest pass's last frame, where forecasts start.
        shots: Where the runs of multiple shooting start.
        loss: The mean squared error of the one-frame predictions, in counts.
        fall: Its ratio to the loss of the stage's pass before.
        late_loss: That of the last cycle alone, if it is known.
        was_astray: Whether the loss leaves out a wave that was astray early in the pass.
        least_loss: That of the best pass through the same frames, on any grid.
        covariance: From the noise and the prior.
        scatter: How far blocks of frames disagree, relative to independent errors.
        grid_error: How far the point lies from that of an infinitely fine grid, if that is known.
        self_sustained: The share of the variance, without the noise, that a free cycle explains.
        recurring: That which an earlier cycle of the data explains.
        is_on_own_grid: Whether the data are a simulation's own cells, seen through no optics.
        is_final: Whether a finer grid was tried, and fitted worse.
        conduction: How D varies over the pixels; None in even tissue.
        proposed: In even tissue, the map that the latest pass asked for.
        stencil: Its points; None in an earlier release's checkpoint, whose estimate has them.
    """

    logs: np.ndarray
    optics: np.ndarray
    fibres: np.ndarray
    cells: int
    first: np.ndarray
    calibration: Calibration
    spread: float
    nudged: Members
    passes: int = 0
    anchor: Moment | None = None
    last_cycle: Moment | None = None
    last: Moment | None = None
    loss: float = np.inf
    covariance: np.ndarray | None = None
    scatter: float = 0.0
    grid_error: np.ndarray | None = None
    self_sustained: float | None = None
    recurring: float = 0.0
    is_on_own_grid: bool = False
    is_final: bool = False
    least_loss: float = np.inf
    shots: list[Moment] = field(default_factory=list)
    fall: float = 1.0
    conduction: Conduction | None = None
    proposed: Conduction | None = None
    stencil: int | None = None
    late_loss: float | None = None
    was_astray: bool = False

    @property
    def point(self) -> np.ndarray:
        return np.concatenate([self.logs, self.optics, self.fibres])

    @property
    def total_covariance(self) -> np.ndarray:
        """With the grid's error as one more standard error of each entry.

        Two noisy fits can agree in one entry by chance, so each has at least the typical share.
        """
        assert self.covariance is not None
        if self.grid_error is None:
            return self.covariance
        squares, variances = self.grid_error**2, np.diag(self.covariance)
        measured = np.flatnonzero(variances[: len(self.logs)])
        typical = np.median(squares[measured] / variances[measured]) if measured.size else 0
        return self.covariance + np.diag(np.maximum(squares, typical * variances))

    def split(self, points: np.ndarray) -> list[np.ndarray]:
        """Into the logarithms, the optics and the fibres, along the last axis."""
        return np.split(points, np.cumsum([len(self.logs), len(self.optics)]), -1)

    def take_map(self, found: Conduction) -> None:
        """D, which is the first entry, stays that of the typical pixel."""
        typical = np.median(found.logs)
        self.conduction = Conduction(found.logs - typical, found.errors, found.dead)
        self.logs = self.logs + typical * (np.arange(len(self.logs)) == 0)

    def move(self, point: np.ndarray) -> None:
        self.logs, self.optics, self.fibres = self.split(point)
