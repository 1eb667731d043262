"""Whether a fit counts as a result, and what its reader should know."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcfit.inference.ensemble import Members, Status
from hpcfit.inference.error_bars import ErrorBars, on_a_bound
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.space import ParameterSpace
from hpcfit.measurements.motion import Motion
from hpcfit.parallel.layout import Layout

LEAST_EXPLAINED = 0.5  # of the variance; with less, the waves are in the wrong places
NEGLIGIBLE = 0.01  # an RMS error in v
PATTERNED = 6.0  # times the scatter that independent errors would give the parameters
VAGUE = 0.3  # the standard error of a logarithm: a factor of two, either way, at 98%
COLLINEAR = 0.995  # a correlation at which a pair is ten times as uncertain as either alone
UNDETERMINED = 0.2  # an RMS error in v: fronts are a tenth of a cycle off
NOTABLE = 0.05  # of the tissue; restarts that have not yet converged leave up to half of this


class Inside(NamedTuple):
    """The `uncertainty` of v at each cell of a wall, its RMS, and the share that is far off."""

    uncertainty: np.ndarray
    rms: float
    undetermined: float

    @classmethod
    def of(cls, estimate: Estimate, layout: Layout, mask: np.ndarray | None) -> "Inside | None":
        if estimate.uncertainty is None:
            return None
        everywhere = layout.gather(estimate.uncertainty)[0, 0]
        tissue = everywhere if mask is None else everywhere[mask]
        return cls(everywhere, math.sqrt(np.mean(tissue**2)), float(np.mean(tissue > UNDETERMINED)))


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
    space: ParameterSpace,
    estimate: Estimate,
    noise: float,
    free_run_sums: np.ndarray,
    forecast: dict[str, Any],
    inside: Inside | None = None,
) -> Verdict:
    logs, covariance = estimate.logs, estimate.covariance
    count, _, _, error, _ = free_run_sums.sum(0)
    if not count:
        return Verdict(math.nan, math.nan, "nothing was observed during the free run", [])
    explained, failure, warnings = explained_by(free_run_sums), None, []
    if not math.isfinite(explained):
        failure = "the fitted model diverges when it runs freely; try more solver.steps"
    elif explained < LEAST_EXPLAINED:
        failure = (
            f"the fitted model explains only {max(explained, 0):.0%} of the movie when it runs "
            "freely; check the polarity and --frames, or try more --members or another --model"
        )
    residual = math.sqrt(error / count)
    # The filter's blocks of frames also differ by its members' noise.
    is_scattered = covariance and covariance.method != "filter" and covariance.scatter > PATTERNED
    is_patterned = residual > NEGLIGIBLE and is_scattered
    is_wrong = is_patterned or residual > math.hypot(1.1 * noise, 3 * NEGLIGIBLE)
    if not failure and forecast["held_back"] and forecast["rms"] > 1.1 * forecast["baseline_rms"]:
        warnings.append(
            "repeating the last cycle forecasts the held-back frames better than the model"
        )
    if is_wrong and not failure:
        warnings.append(
            f"the free run explains {explained:.0%} of the movie, and what it leaves is more than "
            "noise: the model is wrong for this tissue, or its state was not found. The parameters "
            "are only effective values, and their standard errors are too small"
        )
    bars = ErrorBars.of(space, logs, covariance.matrix) if covariance else None
    warnings += _undetermined(bars) if bars else []
    if bounded := on_a_bound(space, logs):
        warnings.append(f"on a bound, and so not determined by the data: {', '.join(bounded)}")
    if (fit := estimate.filtered) and fit.grid_error is None and not fit.is_on_own_grid:
        warnings.append(
            "the model ran on one grid only, whose error the standard errors leave out; a second "
            "fit with tissue.refine = 2, or for scattered points with half the --dx, would show it"
        )
    if fit and fit.conduction:
        warnings.append(
            "the diffusion varies, as D_map shows, and the standard errors leave out that map's own"
        )
    if inside and inside.undetermined > NOTABLE and not failure:
        warnings.append(
            f"the waves in {inside.undetermined:.0%} of the tissue are not determined: fits that "
            "start with another inside end elsewhere. uncertainty_map shows where; if it is high "
            "on an observed surface too, they have not converged, so raise fit.refine_iterations"
        )
    if set(Motion.parameters) <= set(space.declared) and not failure:
        warnings.append(
            "the voltage is inferred from the tissue's motion, and may come earlier than shown; "
            + (
                "behind a rim, only its twitch is fitted, and the tension's lags are assumed"
                if estimate.sensitivity is None
                else "the errors are those of the motion"
            )
        )
    doubtful = bool(warnings)
    if covariance and covariance.method == "free run" and not (failure or is_wrong):
        warnings.append(
            "the standard errors are lower bounds: they allow for only part of the state"
        )
    if estimate.period_matched:
        factor = f" by {estimate.pace:.3f}" if estimate.pace else ""
        warnings.append(
            f"the fitted rates were multiplied{factor}, and the diffusion divided alike, so that "
            "the rotor turns at the recorded rate"
        )
    if estimate.rim:
        warnings.append(
            f"a rim of {estimate.rim} cells follows the recording and is not scored, as the edge "
            "of the view is not a sealed edge of the model; forecasts seal it"
        )
    return Verdict(explained, float(error / count), failure, warnings, bars, doubtful)


def explained_by(sums: np.ndarray) -> float:
    """The share of the variance, from rows of `Stretch.sums`."""
    count, total, squares, error, _ = sums.sum(0)
    return float(1 - error / max(squares - total**2 / max(count, 1), 1e-30))


def determined(bars: ErrorBars) -> list[str]:
    errors = zip(bars.names, bars.relative, strict=True)
    return [name for name, error in errors if error <= VAGUE and name not in bars.on_a_bound]


def _undetermined(bars: ErrorBars) -> list[str]:
    lines, names = [], bars.names
    if vague := [name for name in names if name not in (*determined(bars), *bars.on_a_bound)]:
        lines.append(f"not identifiable from this recording: {', '.join(vague)}")
    loose = bars.relative > VAGUE / 10
    collinear = np.triu(np.abs(bars.correlations) > COLLINEAR, 1) & np.outer(loose, loose)
    if pairs := [f"{names[i]} and {names[j]}" for i, j in np.argwhere(collinear)]:
        lines.append(f"determined only in combination: {'; '.join(pairs[:4])}")
    return lines


def members_agree(members: Members) -> bool | None:
    """Whether another member reached the best one's minimum; None for a lone member."""
    if len(members) == 1:
        return None
    alike = (members.minimum == members.minimum[members.best]) & (members.status != Status.DIVERGED)
    return bool(alike.sum() > 1)
