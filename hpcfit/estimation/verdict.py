"""Whether a fit counts as a result, and what its reader should know."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.estimation.error_bars import ErrorBars
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.state import FitState, Status

LEAST_EXPLAINED = 0.5
NEGLIGIBLE = 0.01  # an RMS error in v
PATTERNED = 6.0  # times the scatter that independent errors would give the parameters


@dataclass(frozen=True)
class Verdict:
    """`explained` is the share of the recording's variance that the free run reproduces."""

    explained: float
    mean_square: float
    failure: str | None
    warnings: list[str]
    error_bars: ErrorBars | None = None
    doubtful: bool = False

    @property
    def grade(self) -> str:
        return "failed" if self.failure else "approximate" if self.doubtful else "good"


def judge(
    problem: Problem, state: FitState, free_run_sums: np.ndarray, forecast: dict[str, Any]
) -> Verdict:
    members, choices = state.members, state.choices
    count, total, squares, error, _ = free_run_sums.sum(0)
    if not count:
        return Verdict(math.nan, math.nan, "nothing was observed during the free run", [])
    explained = float(1 - error / max(squares - total**2 / count, 1e-30))
    failure, warnings = None, []
    if not math.isfinite(explained):
        failure = "the fitted model diverges when it runs freely; try more solver.steps"
    elif explained < LEAST_EXPLAINED:
        failure = (
            f"the fitted model explains only {max(explained, 0):.0%} of the movie when it runs "
            "freely; check the polarity and --frames, or try more --members or another --model"
        )
    space, logs = problem.spaces[choices.model], members.logs[members.best]
    residual, noise = math.sqrt(error / count), problem.scales.noise
    is_patterned = residual > NEGLIGIBLE and state.kept.get("scatter", 0) > PATTERNED
    is_wrong = is_patterned or residual > math.hypot(1.1 * noise, 3 * NEGLIGIBLE)
    if is_wrong and not failure:
        warnings.append(
            f"the free run explains {explained:.0%} of the movie, and what it leaves is more than "
            "noise: the model is wrong for this tissue, or its state was not found. The parameters "
            "are only effective values, and their standard errors are too small"
        )
    if not failure and forecast["held_back"] and forecast["rms"] > 1.1 * forecast["baseline_rms"]:
        warnings.append(
            "repeating the last cycle forecasts the held-back frames better than the model"
        )
    bars = (
        ErrorBars.of(space, logs, state.kept["covariance"]) if "covariance" in state.kept else None
    )
    warnings += bars.warnings() if bars else []
    if bounded := [name for name in space.on_bounds(logs) if name in space.reported(logs)]:
        warnings.append(f"on a bound, and so not determined by the data: {', '.join(bounded)}")
    doubtful = bool(warnings)
    if state.kept.get("errors_are_bounds") and not (failure or is_wrong):
        warnings.append(
            "the standard errors are lower bounds: they allow for only part of the state"
        )
    if choices.rim:
        warnings.append(
            f"a rim of {choices.rim} cells follows the recording and is not scored, as the edge "
            "of the view is not a sealed edge of the model; forecasts seal it"
        )
    if members_agree(state) is False:
        warnings.append("no second member reached the best minimum; more --members would check it")
    return Verdict(explained, float(error / count), failure, warnings, bars, doubtful)


def members_agree(state: FitState) -> bool | None:
    """Whether another member reached the best one's minimum; None for a lone member."""
    members = state.members
    if len(members.loss) == 1:
        return None
    alike = (members.minimum == members.minimum[members.best]) & (members.status != Status.DIVERGED)
    return bool(alike.sum() > 1)
