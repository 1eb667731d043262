"""The recipe for several recordings of one tissue.

Pacing shows one rate, which leaves long, curved valleys, so paced recordings descend together. A
rotor shows many, and needs the filter, so those are fitted in turn and their estimates are pooled.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.sharing import for_every_recording
from hpcfit.inference.stage import Once, Stage
from hpcfit.recipes import choices, default, tuning
from hpcfit.recipes.filter_choices import is_filtered
from hpcfit.recipes.filtering import following
from hpcfit.recipes.filters import Filters
from hpcfit.recipes.kit import Kit, Stages
from hpcfit.recipes.setup import Setup
from hpcfit.recipes.several import Several


def joint_recipe(several: Several) -> Stages:
    pool = Once(name="pool the recordings", cost=0.01, change=several.pool)
    if several.is_paced:
        split = Once(name="part the recordings", cost=0.01, change=several.split)
        return [*_together(several), split, *_in_turn(several, _state_and_errors), pool]
    alone = _in_turn(several, lambda x: _alone(x, x is several.setups[0]))
    return [*alone, pool, *_in_turn(several, _state_again, " again")]


def _in_turn(several: Several, stages_for: Callable[[Setup], Stages], again: str = "") -> Stages:
    stages: Stages = []
    for number, setup in enumerate(several.setups):
        change, whose = functools.partial(several.turn_to, number), f"recording {number + 1}{again}"
        stages.append(Once(name=f"turn to {whose}", cost=0.001, change=change))
        stages += (dataclasses.replace(x, name=f"{x.name} ({whose})") for x in stages_for(setup))
    return stages


def _together(several: Several) -> Stages:
    """As `default` searches and polishes one recording."""
    setups, first = several.setups, several.setups[0]
    kit, inputs = Kit(first), first.inputs

    def polish(name: str, descent_for: Callable[[Setup], Any], most: int | None) -> Stage[Any]:
        stage = kit.polish(name, several.jointly(descent_for), most)
        return dataclasses.replace(stage, cost=stage.cost * len(setups))

    def once(name: str, change: Callable[[Setup, Estimate], None]) -> Once:
        return Once(name=name, cost=0.05, change=functools.partial(several.as_the_first, change))

    stages: Stages = []
    for model in inputs.models:
        search = kit.search(model, first.patch)
        guesses = [for_every_recording(guess, len(setups)) for guess in inputs.guesses]
        changes: Any = {
            "cost": search.cost * len(setups),
            "descent_of": several.jointly(tuning.search_descent),
            "starts": dataclasses.replace(search.starts, guesses=guesses),
            "score": lambda estimate: float(estimate.members.loss.min()),
        }
        stages.append(dataclasses.replace(search, **changes))
    leave = [once("leave the path", choices.leave_the_path)] * bool(inputs.path)
    if all(setup.inputs.is_a_paced_trace for setup in setups):
        return [*stages, polish("fit the durations", tuning.duration_descent, 1)]
    if inputs.path and all(setup.inputs.is_filmed for setup in setups):
        stages.append(polish("fit the durations", tuning.duration_descent, 1))
        return [*stages, *leave, polish("fit the conduction", tuning.conduction_descent, None)]
    stages += [once("choose the stencil", choices.choose_stencil)] * (len(first.stencils) > 1)
    stages.append(
        polish("polish on a patch", lambda x: tuning.fine_descent(x, x.patch, x.patch.safe_rim), 1)
    )
    stages += leave + [once("choose the rim", choices.choose_rim)] * bool(first.whole.widest_rim)
    return [*stages, polish("polish", _on_the_whole(first), None)]


def _on_the_whole(first: Setup) -> Callable[[Setup], tuning.DescentOf]:
    """The first recording's rim serves the others, unless it has none to choose."""

    def descent_for(setup: Setup) -> tuning.DescentOf:
        is_alike = bool(first.whole.widest_rim and setup.whole.widest_rim)
        return tuning.fine_descent(setup, setup.whole, None if is_alike else setup.whole.safe_rim)

    return descent_for


def _state_and_errors(setup: Setup) -> Stages:
    kit = Kit(setup, holds_parameters=True)
    rim = [kit.once("choose the rim", choices.choose_rim)]
    return [*rim * bool(setup.whole.widest_rim), *default.free_run(kit), *default.assess(kit)]


def _alone(setup: Setup, is_first: bool) -> Stages:
    return default.recipe(setup) if is_first else default.from_a_basin(Kit(setup), choice=[])


def _state_again(setup: Setup) -> Stages:
    """Under the pooled parameters."""
    kit = Kit(setup, holds_parameters=True)
    stages = [
        dataclasses.replace(x, is_wanted=functools.partial(default.is_nudged, x))
        for x in [*default.free_run(kit), *default.assess(kit)]
    ]
    if not setup.inputs.suits_the_filter:
        return stages
    stages = [dataclasses.replace(stage, fallback="nudging") for stage in stages]
    return [dataclasses.replace(following(Filters(setup)), is_wanted=is_filtered), *stages]
