"""What each stage of the filter starts from, and what is kept of its outcome."""

import copy
import dataclasses
import logging

import numpy as np

from hpcfit.geometry.fibre_map import TURNS
from hpcfit.inference.conduction import Conduction
from hpcfit.inference.ensemble import Status
from hpcfit.inference.estimate import Covariance, Estimate, Rival
from hpcfit.inference.filter import frame_sums
from hpcfit.inference.filtered import Filtered
from hpcfit.preparation.scales import white_noise
from hpcfit.recipes.filters import Filters, is_exact, is_settled, is_wrong
from hpcfit.recipes.tuning import FAINT_NOISE, NUDGED_GAP
from hpcfit.recipes.verdict import explained_by

ISOTROPIC = 0.1  # the logarithm of a ratio of diffusivities that a grid's own error could give
CLEAR_FIBRES = 0.4  # likewise, of one that no first step from afar gives
UNEVEN = (0.15, 0.3)  # a map's contrast: in one pass, to be worth more passes, and after those
POINT_SAMPLES = 1 / 24  # a squared blur or exposure: half of what a pixel's own area gives
SELF_SUSTAINED = (0.75, 0.9)  # of the variance that is not noise
GRID_TOLERANCE = 0.01  # an error in a logarithm that is not worth a finer grid
FIRST_REFINEMENT = 7  # times the affordable work: without it, the grid's error is unknown
PROMISING = 0.7  # of a wrong model's nudged loss; the tissue's own has had under a third
WORSE = 1.03  # the ratio of two losses that marks a real difference
ASTRAY = 1.01  # likewise past the second grid, where a sound fit has no higher loss at all

log = logging.getLogger(__name__)


def is_model_wrong(estimate: Estimate) -> bool:
    return bool(estimate.filtered and is_wrong(estimate.filtered))


def is_filtered(estimate: Estimate) -> bool:
    return estimate.filtered is not None


def is_on_own_grid(estimate: Estimate) -> bool:
    return bool(estimate.filtered and estimate.filtered.is_on_own_grid)


def _copy_of(estimate: Estimate) -> Filtered:
    assert estimate.filtered
    return copy.deepcopy(estimate.filtered)


def for_more_frames(_: Filters, estimate: Estimate) -> Filtered:
    return dataclasses.replace(_copy_of(estimate), least_loss=np.inf)


def first_fit(filters: Filters, estimate: Estimate) -> Filtered:
    """With straight fibres, since an isotropic fit to tissue that has them is no guide."""
    inputs = filters.setup.inputs
    space = inputs.spaces[estimate.model]
    is_open = inputs.options.tissue.anisotropic == "auto" and "D_ani" not in space.names
    may_have_fibres = is_open and "D" in space.free
    return filters.first_fit(estimate, np.array([0.01, 0] if may_have_fibres else []))


def shows_fibres(fit: Filtered) -> bool:
    """They must then be free to turn, or the kinetics would go astray to make up for that."""
    return bool(np.linalg.norm(fit.fibres) > CLEAR_FIBRES)


def simplify(filters: Filters, estimate: Estimate, fit: Filtered) -> None:
    """Drops the fibres and the optics, unless the data asks for them.

    What is then left of data without noise is for nudging, which matches a simulation's time step.
    """
    assert fit.covariance is not None
    if np.linalg.norm(fit.fibres[:2]) < ISOTROPIC:
        fit.fibres = np.zeros(0)
        fit.covariance = fit.covariance[: len(fit.point), : len(fit.point)]
    are_fitted = filters.unknowns(estimate, fit).is_free[len(fit.logs) :][:2]
    survey, lacks_optics = (
        filters.setup.inputs.survey,
        are_fitted & (fit.optics[:2] < POINT_SAMPLES),
    )
    # A wrong model can lose a camera's blur too, to make up for fronts that are too wide.
    is_credible = not survey.is_camera or is_settled(fit)
    fit.is_on_own_grid = bool(lacks_optics.all() and is_credible)
    is_clean = survey.scales.noise < FAINT_NOISE and not survey.is_camera
    if (
        is_clean
        and fit.is_on_own_grid
        and not (fit.fibres.size or fit.conduction or estimate.rival)
    ):
        _hand_back(estimate, fit)
    else:
        keep(filters, estimate, fit)


def with_turns(_: Filters, estimate: Estimate) -> Filtered:
    fit = _copy_of(estimate)
    fit.fibres = np.append(fit.fibres, np.zeros(len(TURNS)))
    return fit


def shows_unevenness(estimate: Estimate) -> bool:
    fit = estimate.filtered
    return bool(fit and fit.proposed and fit.proposed.contrast > UNEVEN[0])


def with_a_map(_: Filters, estimate: Estimate) -> Filtered:
    fit = _copy_of(estimate)
    fit.conduction, fit.proposed = Conduction.even(fit.calibration.variance.shape), None
    return fit


def keep_a_clear_map(filters: Filters, estimate: Estimate, fit: Filtered) -> None:
    """A map can also patch up a wrong model, but then it stays faint or gains little."""
    assert estimate.filtered and fit.conduction
    if fit.conduction.contrast > UNEVEN[1] and WORSE * fit.loss < estimate.filtered.least_loss:
        simplify(filters, estimate, fit)


def judge(filters: Filters, estimate: Estimate) -> None:
    """How well the model runs on alone for a cycle, and how well the best earlier cycle does."""
    fit, survey, filter_ = estimate.filtered, filters.setup.inputs.survey, filters(estimate)
    assert fit and fit.last_cycle
    frames = range(fit.last_cycle.frame, survey.fitted)
    run = filter_.free_run(fit, fit.last_cycle.state, frames)
    pictures, data = map(np.array, zip(*(frame[1:] for frame in run), strict=True))
    noise = (
        np.array([white_noise(errors) or survey.scales.noise for errors in data - pictures]) ** 2
    )

    def explained(predicted: np.ndarray, noises: int) -> float:
        sums = np.array(
            list(map(frame_sums, predicted, np.where(np.isnan(predicted), np.nan, data)))
        )
        sums[:, 2:4] -= np.outer(sums[:, 0] * noise, [1, noises])
        return float(np.nan_to_num(explained_by(sums), neginf=0)) if sums[:, 0].any() else 0.0

    first = max(filter_.frames.start, frames.start - round(1.5 * survey.cycle))
    past = np.array([filter_.data(fit, n) for n in range(first, frames.stop - len(frames) // 2)])
    cycles = (past[n:][: len(frames)] for n in range(len(past) - len(frames) + 1))
    fit.self_sustained = explained(pictures, 1)
    fit.recurring = max((explained(cycle, 2) for cycle in cycles), default=1.0)


def set_aside(_: Filters, estimate: Estimate) -> None:
    fit = estimate.filtered
    assert fit and fit.self_sustained is not None
    share = f"{max(fit.self_sustained, 0):.0%}"
    log.info(
        "Running alone, %s explains %s of a cycle. Trying another model.", estimate.model, share
    )
    estimate.rival = Rival(estimate.model, fit)
    estimate.set_aside.append(estimate.model)
    _hand_back(estimate, fit)


def is_worth_filtering(filters: Filters, estimate: Estimate) -> bool:
    """Nudging cannot rank two wrong models, so the reserve always is. A runner-up is no richer
    than its rival, and is worth its time only if it is the tissue's own, which nudging does show.
    """
    assert estimate.rival
    nudged = estimate.rival.filtered.nudged
    is_promising = estimate.member_loss < PROMISING * nudged.loss[nudged.best]
    return bool(is_promising) or estimate.model == filters.setup.inputs.reserve


def keep_the_better_model(filters: Filters, estimate: Estimate) -> None:
    """The first stays unless the second, which may have more parameters, fits clearly better."""
    fit, rival, scores = estimate.filtered, estimate.rival, estimate.model_scores
    assert rival
    estimate.rival = None
    if fit:
        scores[estimate.model] = scores[rival.model] * fit.loss / rival.filtered.loss
    if not fit or WORSE * fit.loss > rival.filtered.loss:
        estimate.model, estimate.members = rival.model, copy.deepcopy(rival.filtered.nudged)
        keep(filters, estimate, rival.filtered)


def keep_if_self_sustained(filters: Filters, estimate: Estimate) -> None:
    """No model is, where waves come in from outside the view or it is far from the tissue's own.

    Frame-by-frame predictions then say little of a forecast, to which a free run is fitted better.
    Less is asked of a model where the waves are irregular, and nothing where nudging cannot serve.
    """
    fit = estimate.filtered
    assert fit and fit.self_sustained is not None
    can_be_nudged = filters.setup.inputs.survey.electrode_gap <= NUDGED_GAP
    if can_be_nudged and fit.self_sustained < np.clip(fit.recurring, *SELF_SUSTAINED):
        _hand_back(estimate, fit)


def _hand_back(estimate: Estimate, fit: Filtered) -> None:
    estimate.members = copy.deepcopy(fit.nudged)
    estimate.filtered = estimate.covariance = estimate.loss = None


def without_optics(filters: Filters, estimate: Estimate) -> Filtered:
    fit = _copy_of(estimate)
    if not filters.has_electrodes:  # theirs are 0 already, or were given
        fit.optics[:2] = 0
    return fit


def keep_without_optics(filters: Filters, estimate: Estimate, fit: Filtered) -> None:
    """Electrodes have none in any case, so only an exact fit shows a simulation's own cells."""
    if filters.has_electrodes:
        fit.is_on_own_grid = is_exact(fit)
    keep(filters, estimate, fit)


def needs_cells(filters: Filters, cells: int, estimate: Estimate) -> bool:
    """While the grid leaves more of an error than the noise does, and a finer one is affordable."""
    fit, inputs = estimate.filtered, filters.setup.inputs
    if fit is None or inputs.options.tissue.refine:
        return fit is not None
    if fit.is_final or fit.is_on_own_grid or fit.covariance is None or is_model_wrong(estimate):
        return False
    if fit.grid_error is not None:
        errors = np.maximum(np.sqrt(np.diag(fit.covariance)), GRID_TOLERANCE)
        if (np.abs(fit.grid_error) < errors)[: len(fit.logs)].all():
            return False
    most = FIRST_REFINEMENT if fit.grid_error is None else 1
    return filters.work(estimate, dataclasses.replace(fit, cells=cells)) < most


def keep_unless_worse(filters: Filters, estimate: Estimate, fit: Filtered) -> None:
    """Two grids also give the finer one's error, by Richardson's extrapolation."""
    coarse = estimate.filtered
    assert coarse
    # Sharp fronts start far off on the second grid, whose few passes may end while they still gain.
    worse = WORSE / min(fit.fall, 1) if coarse.grid_error is None else ASTRAY
    if fit.loss > worse * coarse.loss and not filters.setup.inputs.options.tissue.refine:
        coarse.is_final = True
        return
    fit.grid_error = (coarse.point - fit.point) / ((fit.cells / coarse.cells) ** 2 - 1)
    keep(filters, estimate, fit)


def keep(filters: Filters, estimate: Estimate, fit: Filtered) -> None:
    estimate.stencil = fit.stencil or estimate.stencil
    filter_, count = filters(estimate), len(fit.logs)
    estimate.filtered, members = fit, estimate.members
    if filters.setup.inputs.options.ensemble.drop:  # the others stay where the search left them
        members.status[members.active[members.active != members.best]] = Status.DROPPED
    estimate.move(fit.logs, int(filter_.place(fit).sheet.steps))
    if filters.setup.inputs.options.fit.standard_errors:
        estimate.covariance = Covariance(
            fit.total_covariance[:count, :count], "filter", fit.scatter
        )


def forecast_held_back(filters: Filters, estimate: Estimate) -> None:
    fit, filter_ = estimate.filtered, filters(estimate)
    assert fit and fit.last
    run = filter_.free_run(fit, fit.last.state, range(fit.last.frame, filter_.frames.stop))
    estimate.held_back = np.array([frame_sums(picture, data) for _, picture, data in run][1:])
