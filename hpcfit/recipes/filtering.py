"""When the filter takes over from nudging, whether it looks for fibres, and on which grids."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcfit.geometry.fibre_map import TURNS
from hpcfit.inference.descent import Descent
from hpcfit.inference.estimate import Covariance, Estimate, Rival
from hpcfit.inference.filter import frame_sums
from hpcfit.inference.filtered import Filtered
from hpcfit.inference.stage import Once, Stage
from hpcfit.inference.stages.filtering import Filtering
from hpcfit.inference.stages.search import Search
from hpcfit.preparation.scales import white_noise
from hpcfit.recipes.filters import Filters
from hpcfit.recipes.tuning import FAINT_NOISE
from hpcfit.recipes.verdict import explained_by

EXACT = 2e-5  # a nudged loss below this comes only from the grid that made the data
ISOTROPIC = 0.1  # the logarithm of a ratio of diffusivities that a grid's own error could give
POINT_SAMPLES = 1 / 24  # a squared blur or exposure: half of what a pixel's own area gives
SELF_SUSTAINED = 0.9  # of the variance that is not noise
RIGHT_MODEL = 0.98  # likewise; the tissue's own model leaves a tenth of the rest
GRIDS = (2, 3, 4, 6)  # cells along a pixel's side
GRID_TOLERANCE = 0.01  # an error in a logarithm that is not worth a finer grid
FIRST_REFINEMENT = 4  # times the affordable work: without it, the grid's error is unknown
WORSE = 1.03  # the ratio of two losses that marks a real difference
FAR_WORSE = 1.5  # likewise past the second grid, whose few passes have not settled
# The first passes come from afar. Once they stall, more would only fit the coarse grid's error.
ROUGH: Any = {"tolerance": 0.06, "usual": 7, "least_gain": 0.005}
LAST: Any = {"tolerance": 0.005, "usual": 3, "to_the_end": True}

Stages = list[Stage[Any]]
IsWanted = Callable[[Estimate], bool]


def filter_stages(filters: Filters, after_polish: bool, search: Search | None) -> Stages:
    """If they come `after_polish`, they leave alone a recording that it has fitted exactly.

    The `search` is that of a model in reserve.
    """
    inputs = filters.setup.inputs
    asked = inputs.options.tissue.refine
    grids = sorted({min(2, asked), asked} - {1}) if asked else GRIDS

    def is_inexact(estimate: Estimate) -> bool:
        return not after_polish or estimate.member_loss > EXACT

    stages = _up_to_the_judge(filters, grids, is_inexact)
    if search:
        stages += _second_model(filters, grids, search)
    stages.append(_once(filters, "choose filter or nudging", _keep_if_self_sustained))
    if inputs.survey.fitted < inputs.recording.frames:
        stages += [
            _once(filters, "test the filter's forecast", _forecast_held_back),
            _passes(
                filters, "filter the held-back frames too", 0.5, is_filtered, _as_it_is, **LAST
            ),
        ]
    # Grids past the third are seldom affordable.
    costs = zip(grids[1:], (3, 0.1, 0.1), strict=False)
    return [*stages, *(_on_cells(filters, cells, cost, **LAST) for cells, cost in costs)]


def _up_to_the_judge(filters: Filters, grids: Sequence[int], is_wanted: IsWanted) -> Stages:
    def has_fibres(estimate: Estimate) -> bool:
        return bool(estimate.filtered and estimate.filtered.fibres.size)

    def lacks_optics(estimate: Estimate) -> bool:
        return is_filtered(estimate) if filters.has_electrodes else is_on_own_grid(estimate)

    tight: Any = {"conclude": _keep_without_optics, "tolerance": 0.005, "usual": 4}
    return [
        _passes(filters, "filter", 1, is_wanted, _first_fit, _simplify, **ROUGH),
        _passes(filters, "turn the fibres", 0.5, has_fibres, _with_turns, **ROUGH),
        _passes(filters, "filter without optics", 0.1, lacks_optics, _without_optics, **tight),
        *(_on_cells(filters, cells, 1.5, tolerance=0.03, usual=3) for cells in grids[:1]),
        # Not before, or a coarse grid's error would count.
        _once(filters, "judge the filter", _judge),
    ]


def _second_model(filters: Filters, grids: Sequence[int], search: Search) -> Stages:
    """Where the first is wrong, this one goes the same way, and the better one is kept."""

    def tissue_of(estimate: Estimate) -> dict[str, float]:
        """From a conduction that is far too slow, no step leads to a travelling wave."""
        return {"D": filters.setup.inputs.spaces[estimate.model].params(estimate.logs)["D"]}

    def descent_of(estimate: Estimate) -> Descent:
        """A rotor's short beats lie beside the starts, which span those of paced tissue."""
        descent = search.descent_of(estimate)
        wider = dataclasses.replace(descent.settings, beyond_starts=math.log(2))
        return dataclasses.replace(descent, settings=wider)

    def is_tried(stage: Stage[Any], estimate: Estimate) -> bool:
        return estimate.model == search.model and stage.is_wanted(estimate)

    def has_rival(estimate: Estimate) -> bool:
        return estimate.rival is not None

    starts = dataclasses.replace(search.starts, inherited=tissue_of)
    stages: Stages = [
        _once(filters, "set the model aside", _set_aside, is_model_wrong),
        dataclasses.replace(search, starts=starts, descent_of=descent_of, is_wanted=has_rival),
        *(
            dataclasses.replace(
                stage,
                name=f"{stage.name} ({search.model})",
                cost=2 * stage.cost,
                is_wanted=functools.partial(is_tried, stage),
            )
            for stage in _up_to_the_judge(filters, grids, has_rival)
        ),
        _once(filters, "choose the model", _keep_the_better_model, has_rival),
    ]
    return [dataclasses.replace(stage, fallback=search.model) for stage in stages]


def _passes(
    filters: Filters,
    name: str,
    cost: float,
    is_wanted: IsWanted,
    propose: Callable[[Filters, Estimate], Filtered],
    conclude: Callable[[Filters, Estimate, Filtered], None] | None = None,
    **until: Any,
) -> Filtering:
    return Filtering(
        name=name,
        cost=cost,
        is_wanted=is_wanted,
        filter_of=filters,
        unknowns_of=filters.unknowns,
        passes_of=functools.partial(filters.passes, **until),
        propose=functools.partial(propose, filters),
        conclude=functools.partial(conclude or _keep, filters),
    )


def _once(
    filters: Filters,
    name: str,
    change: Callable[[Filters, Estimate], None],
    is_wanted: IsWanted | None = None,
) -> Once:
    bound = functools.partial(change, filters)
    return Once(name=name, cost=0.02, is_wanted=is_wanted or is_filtered, change=bound)


def _on_cells(filters: Filters, cells: int, cost: float, **until: Any) -> Filtering:
    name = f"filter on {cells} x {cells} cells a pixel"
    is_wanted = functools.partial(_needs_cells, filters, cells)
    propose = functools.partial(Filters.on_cells, cells=cells)
    return _passes(filters, name, cost, is_wanted, propose, _keep_unless_worse, **until)


def is_model_wrong(estimate: Estimate) -> bool:
    share = estimate.filtered.self_sustained if estimate.filtered else None
    return share is not None and share < RIGHT_MODEL


def is_filtered(estimate: Estimate) -> bool:
    return estimate.filtered is not None


def is_on_own_grid(estimate: Estimate) -> bool:
    return bool(estimate.filtered and estimate.filtered.is_on_own_grid)


def _as_it_is(_: Filters, estimate: Estimate) -> Filtered:
    assert estimate.filtered
    return copy.deepcopy(estimate.filtered)


def _first_fit(filters: Filters, estimate: Estimate) -> Filtered:
    """With straight fibres, since an isotropic fit to tissue that has them is no guide."""
    inputs = filters.setup.inputs
    space = inputs.spaces[estimate.model]
    is_open = inputs.options.tissue.anisotropic == "auto" and "D_ani" not in space.names
    may_have_fibres = is_open and "D" in space.free
    return filters.first_fit(estimate, np.array([0.01, 0] if may_have_fibres else []))


def _simplify(filters: Filters, estimate: Estimate, fit: Filtered) -> None:
    """Drops the fibres and the optics, unless the data asks for them.

    What is then left of data without noise is for nudging, which matches a simulation's time step.
    """
    assert fit.covariance is not None
    if np.linalg.norm(fit.fibres) < ISOTROPIC:
        fit.fibres = np.zeros(0)
        fit.covariance = fit.covariance[: len(fit.point), : len(fit.point)]
    are_fitted = filters.unknowns(estimate, fit).is_free[len(fit.logs) :][:2]
    fit.is_on_own_grid = bool((are_fitted & (fit.optics[:2] < POINT_SAMPLES)).all())
    survey = filters.setup.inputs.survey
    is_clean = survey.scales.noise < FAINT_NOISE and not survey.is_camera
    if is_clean and fit.is_on_own_grid and not fit.fibres.size:
        _hand_back(estimate, fit)
    else:
        _keep(filters, estimate, fit)


def _with_turns(filters: Filters, estimate: Estimate) -> Filtered:
    fit = _as_it_is(filters, estimate)
    fit.fibres = np.append(fit.fibres, np.zeros(len(TURNS)))
    return fit


def _judge(filters: Filters, estimate: Estimate) -> None:
    """How well the model runs on alone for a cycle."""
    fit, survey, filter_ = estimate.filtered, filters.setup.inputs.survey, filters(estimate)
    assert fit and fit.last_cycle
    run = filter_.free_run(fit, fit.last_cycle.state, range(fit.last_cycle.frame, survey.fitted))
    sums = np.array(
        [[*frame_sums(picture, v), white_noise(v - picture) ** 2] for _, picture, v in run]
    )
    noise = sums[:, 0] * sums[:, -1]
    sums[:, 2:4] -= noise[:, None]
    fit.self_sustained = float(np.nan_to_num(explained_by(sums[:, :-1]), neginf=0))


def _set_aside(_: Filters, estimate: Estimate) -> None:
    assert estimate.filtered
    estimate.rival = Rival(estimate.model, estimate.filtered)
    _hand_back(estimate, estimate.filtered)


def _keep_the_better_model(filters: Filters, estimate: Estimate) -> None:
    """The first has fewer parameters, and stays unless the second fits clearly better."""
    fit, rival, scores = estimate.filtered, estimate.rival, estimate.model_scores
    assert rival
    estimate.rival = None
    if fit:
        scores[estimate.model] = scores[rival.model] * fit.loss / rival.filtered.loss
    if not fit or WORSE * fit.loss > rival.filtered.loss:
        estimate.model, estimate.members = rival.model, copy.deepcopy(rival.filtered.nudged)
        _keep(filters, estimate, rival.filtered)


def _keep_if_self_sustained(_: Filters, estimate: Estimate) -> None:
    """No model is, where waves come in from outside the view or it is far from the tissue's own.

    Frame-by-frame predictions then say little of a forecast, to which a free run is fitted better.
    """
    fit = estimate.filtered
    assert fit and fit.self_sustained is not None
    if fit.self_sustained < SELF_SUSTAINED:
        _hand_back(estimate, fit)


def _hand_back(estimate: Estimate, fit: Filtered) -> None:
    estimate.members = copy.deepcopy(fit.nudged)
    estimate.filtered = estimate.covariance = estimate.loss = None


def _without_optics(filters: Filters, estimate: Estimate) -> Filtered:
    fit = _as_it_is(filters, estimate)
    fit.optics[:2] = 0
    return fit


def _keep_without_optics(filters: Filters, estimate: Estimate, fit: Filtered) -> None:
    """Electrodes have none in any case, so only an exact fit shows a simulation's own cells."""
    if filters.has_electrodes:
        fit.is_on_own_grid = fit.loss < FAINT_NOISE**2
    _keep(filters, estimate, fit)


def _needs_cells(filters: Filters, cells: int, estimate: Estimate) -> bool:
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


def _keep_unless_worse(filters: Filters, estimate: Estimate, fit: Filtered) -> None:
    """Two grids also give the finer one's error, by Richardson's extrapolation."""
    coarse = estimate.filtered
    assert coarse
    worse = WORSE if coarse.grid_error is None else FAR_WORSE
    if fit.loss > worse * coarse.loss and not filters.setup.inputs.options.tissue.refine:
        coarse.is_final = True
        return
    fit.grid_error = (coarse.point - fit.point) / ((fit.cells / coarse.cells) ** 2 - 1)
    _keep(filters, estimate, fit)


def _keep(filters: Filters, estimate: Estimate, fit: Filtered) -> None:
    filter_, count = filters(estimate), len(fit.logs)
    estimate.filtered = fit
    estimate.move(fit.logs, int(filter_.place(fit).sheet.steps))
    if filters.setup.inputs.options.fit.standard_errors:
        estimate.covariance = Covariance(
            fit.total_covariance[:count, :count], "filter", fit.scatter
        )


def _forecast_held_back(filters: Filters, estimate: Estimate) -> None:
    fit, filter_ = estimate.filtered, filters(estimate)
    assert fit and fit.last
    run = filter_.free_run(fit, fit.last.state, range(fit.last.frame, filter_.frames.stop))
    estimate.held_back = np.array([frame_sums(picture, data) for _, picture, data in run][1:])
