"""Whether a fit counts as a result, and what its reader should know."""

import math
from dataclasses import dataclass

import numpy as np

from hpcfit.estimation.problem import Problem
from hpcfit.estimation.state import FitState, Status

LEAST_EXPLAINED = 0.5
WELL_EXPLAINED = 0.95


@dataclass(frozen=True)
class Verdict:
    """`explained` is the share of the recording's variance that the free run reproduces."""

    explained: float
    mean_square: float
    failure: str | None
    warnings: list[str]


def judge(problem: Problem, state: FitState, free_run_sums: np.ndarray) -> Verdict:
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
    elif explained < WELL_EXPLAINED:
        warnings.append(
            f"the free run explains {explained:.0%} of the movie; with noise or an imperfect "
            "model, the parameters describe it only approximately"
        )
    if bounded := problem.spaces[choices.model].on_bounds(members.logs[members.best]):
        warnings.append(f"on a bound, and so not determined by the data: {', '.join(bounded)}")
    if choices.rim:
        warnings.append(
            f"a rim of {choices.rim} cells follows the recording and is not scored, as the edge "
            "of the view is not a sealed edge of the model; forecasts seal it"
        )
    if members_agree(state) is False:
        warnings.append("no second member reached the best minimum; more --members would check it")
    return Verdict(explained, float(error / count), failure, warnings)


def members_agree(state: FitState) -> bool | None:
    """Whether another member reached the best one's minimum; None for a lone member."""
    members = state.members
    if len(members.loss) == 1:
        return None
    alike = (members.minimum == members.minimum[members.best]) & (members.status != Status.DIVERGED)
    return bool(alike.sum() > 1)
