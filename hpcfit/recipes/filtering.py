"""The stages of the filter: their order, when each is wanted, and how long it goes on."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from hpcfit.inference.descent import Descent
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.filtered import Filtered
from hpcfit.inference.stage import Once, Stage
from hpcfit.inference.stages.filtering import Filtering
from hpcfit.inference.stages.following import Following
from hpcfit.inference.stages.search import Search
from hpcfit.inference.stages.shooting import Shooting
from hpcfit.inference.trust_region import TrustRegion
from hpcfit.recipes import filter_choices as decide
from hpcfit.recipes.filters import Filters, is_settled
from hpcfit.recipes.finer_cells import on_finer_cells

EXACT = 2e-5  # a nudged loss below this comes only from the grid that made the data
GRIDS = (2, 3, 4, 6)  # cells along a pixel's side
# The first passes come from afar. Once they stall, more would only fit the coarse grid's error.
ROUGH: Any = {"tolerance": 0.06, "usual": 7, "least_gain": 0.005}
# The second grid's first states come from the pixels' grid, where a rotor's core runs otherwise.
SECOND_GRID: Any = {"tolerance": 0.03, "usual": 3, "may_start_astray": True}
# Near the end, a pass whose loss rises at all has had a poor first state.
LAST: Any = {"tolerance": 0.005, "usual": 3, "setback": 1.01, "to_the_end": True}

Stages = list[Stage[Any]]
IsWanted = Callable[[Estimate], bool]


def filter_stages(filters: Filters, after_polish: bool, searches: Sequence[Search]) -> Stages:
    """If they come `after_polish`, they leave alone a recording that it has fitted exactly.

    The `searches` are those of the models to try in turn, while the best so far is wrong.
    """
    inputs = filters.setup.inputs
    asked = inputs.options.tissue.refine
    grids = sorted({min(2, asked), asked} - {1}) if asked else GRIDS

    def is_inexact(estimate: Estimate) -> bool:
        return not after_polish or estimate.member_loss > EXACT

    stages = _up_to_the_judge(filters, grids, is_inexact)
    for search in searches:
        stages += _another_model(filters, grids, search)
    stages.append(_once(filters, "choose filter or nudging", decide.keep_if_self_sustained))
    if inputs.survey.fitted < inputs.recording.frames:
        stages += [
            _once(filters, "test the filter's forecast", decide.forecast_held_back),
            _passes(
                filters,
                "filter the held-back frames too",
                0.5,
                decide.is_filtered,
                decide.for_more_frames,
                **LAST,
            ),
        ]
    # Grids past the third are seldom affordable.
    costs = zip(grids[1:], (3, 0.1, 0.1), strict=False)
    stages += (_on_cells(filters, cells, cost, **LAST) for cells, cost in costs)
    return [*stages, *_shooting(filters)]


def _up_to_the_judge(filters: Filters, grids: Sequence[int], is_wanted: IsWanted) -> Stages:
    def has_fibres(estimate: Estimate) -> bool:
        return bool(estimate.filtered and estimate.filtered.fibres.size)

    def lacks_optics(estimate: Estimate) -> bool:
        return (
            decide.is_filtered(estimate)
            if filters.has_electrodes
            else decide.is_on_own_grid(estimate)
        )

    straight: Any = ROUGH | {"has_served": decide.shows_fibres}
    # These may be the last passes, and the probes' first states need two to settle.
    tight: Any = {
        "conclude": decide.keep_without_optics,
        "tolerance": 0.005,
        "usual": 4,
        "fewest": 3,
    }
    cost = 0.1  # few movies lack optics
    if filters.has_electrodes:  # a wave that is astray between them may yet be found
        cost, tight["may_end"] = 0.7, is_settled
    uneven = decide.shows_unevenness, decide.with_a_map, decide.keep_a_clear_map
    mapping = _passes(filters, "map the conduction", 0.5, *uneven, **ROUGH | {"fewest": 4})
    return [
        _passes(filters, "filter", 1, is_wanted, decide.first_fit, decide.simplify, **straight),
        _passes(
            filters, "turn the fibres", 0.5, has_fibres, decide.with_turns, decide.simplify, **ROUGH
        ),
        *[mapping] * filters.setup.inputs.options.eighth_defaults,
        _passes(
            filters, "filter without optics", cost, lacks_optics, decide.without_optics, **tight
        ),
        *(_on_cells(filters, cells, 1.5, **SECOND_GRID) for cells in grids[:1]),
        # Not before, or a coarse grid's error would count.
        _once(filters, "judge the filter", decide.judge),
    ]


def _another_model(filters: Filters, grids: Sequence[int], search: Search) -> Stages:
    """Where the best so far is wrong, this one goes the same way, and the better one is kept."""
    model, inputs = search.model, filters.setup.inputs
    opening, searching, closing = (
        ("set the model aside", search.name, "choose the model")
        if model == inputs.reserve
        else (f"make way for {model}", f"{search.name} again", f"keep or drop {model}")
    )

    def tissue_of(estimate: Estimate) -> dict[str, float]:
        """From a conduction that is far too slow, no step leads to a travelling wave."""
        return {"D": filters.setup.inputs.spaces[estimate.model].params(estimate.logs)["D"]}

    def descent_of(estimate: Estimate) -> Descent:
        """A rotor's short beats lie beside the starts, which span those of paced tissue."""
        descent = search.descent_of(estimate)
        wider = dataclasses.replace(descent.settings, beyond_starts=math.log(2))
        return dataclasses.replace(descent, settings=wider)

    def has_its_turn(estimate: Estimate) -> bool:
        is_new = model not in (estimate.model, *estimate.set_aside)
        return is_new and decide.is_model_wrong(estimate)

    def has_rival(estimate: Estimate) -> bool:
        return estimate.rival is not None

    def is_tried(stage: Stage[Any], estimate: Estimate) -> bool:
        return has_rival(estimate) and estimate.model == model and stage.is_wanted(estimate)

    starts = dataclasses.replace(search.starts, inherited=tissue_of)
    is_worth_it = functools.partial(decide.is_worth_filtering, filters)
    changed: Any = {"starts": starts, "descent_of": descent_of, "is_judged_later": True}
    stages: Stages = [
        _once(filters, opening, decide.set_aside, has_its_turn),
        dataclasses.replace(search, name=searching, is_wanted=has_rival, **changed),
        *(
            dataclasses.replace(
                stage,
                name=f"{stage.name} ({model})",
                cost=(len(inputs.models[model].fields) - 1) * stage.cost,
                is_wanted=functools.partial(is_tried, stage),
            )
            for stage in _up_to_the_judge(filters, grids, is_worth_it)
        ),
        _once(filters, closing, decide.keep_the_better_model, has_rival),
    ]
    return [dataclasses.replace(stage, fallback=model) for stage in stages]


def _shooting(filters: Filters) -> Stages:
    def is_wanted(estimate: Estimate) -> bool:
        fit = estimate.filtered
        can_be_shot = bool(fit and len(fit.shots) > 1 and len(fit.logs))
        return can_be_shot and decide.is_model_wrong(estimate)

    both: Any = {"fallback": "free runs", "is_wanted": is_wanted}
    shooting = Shooting(
        name="fit free runs",
        cost=1.5,
        filter_of=filters,
        unknowns_of=filters.model_unknowns,
        conclude=functools.partial(decide.keep, filters),
        frames=filters.shot,
        difference=0.03,  # sees across a tip that jumps from cell to cell
        least_gain=0.03,  # the jumps alone move the loss by as much
        # Further steps, and longer runs, fit these frames better but not the ones that follow.
        region=TrustRegion(radius=0.3, largest=0.5, iterations=4, detours=0),
        **both,
    )
    return [shooting, dataclasses.replace(following(filters), **both)]


def following(filters: Filters) -> Following:
    passes = functools.partial(filters.passes, **LAST)
    return Following(name="filter the state alone", cost=0.5, filter_of=filters, passes_of=passes)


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
        conclude=functools.partial(conclude or decide.keep, filters),
    )


def _once(
    filters: Filters,
    name: str,
    change: Callable[[Filters, Estimate], None],
    is_wanted: IsWanted | None = None,
) -> Once:
    bound = functools.partial(change, filters)
    return Once(name=name, cost=0.02, is_wanted=is_wanted or decide.is_filtered, change=bound)


def _on_cells(filters: Filters, cells: int, cost: float, **until: Any) -> Filtering:
    name = f"filter on {cells} x {cells} cells a pixel"
    is_wanted = functools.partial(decide.needs_cells, filters, cells)
    propose = functools.partial(on_finer_cells, cells=cells)
    # The first pass starts from another grid's state and calibration. Its errors are too wide to
    # judge a step, and show only what sets the waves' timing.
    until |= {"fewest": 2, "first_radius": 0.1}
    return _passes(filters, name, cost, is_wanted, propose, decide.keep_unless_worse, **until)
