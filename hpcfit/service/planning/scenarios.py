"""Plans a study of scenarios, without JAX. One bad scenario refuses them all."""

import dataclasses
import functools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcfit.errors import InputError
from hpcfit.service.cluster.status import statuses
from hpcfit.service.jobs.job_files import absolute
from hpcfit.service.jobs.scenario import Scenario
from hpcfit.service.jobs.scenario_study import expand_scenarios, load_scenario_study, named_code
from hpcfit.service.planning.planned import SCENARIOS, Planned, Roster, earlier_study
from hpcfit.service.results.outline import Outline
from hpcfit.service.runs.directory import RunDirectory
from hpcfit.service.runs.scenario_files import Order, freeze, frozen_scenario, is_frozen


def plan(
    source: Path, root: Path, overrides: Mapping[str, Any]
) -> tuple[list[Planned], dict[str, Any]]:
    """The runs, and the study's record."""
    study = load_scenario_study(source, overrides)
    members, wanted = expand_scenarios(source, study), study.forecast
    outline, code = Outline.of(Path(wanted.fit)), named_code(overrides)
    outline.check_code(code)
    order = Order(wanted.fit, outline.hash, wanted.frames, wanted.every, wanted.members, code)
    common = {"fit_hash": order.fit_hash, "frames": order.frames, "every": order.every}
    earlier = earlier_study(root, SCENARIOS)
    if earlier and (changed := [key for key in common if earlier[key] != common[key]]):
        raise InputError(
            f"{root}: this study was started with another forecast."
            f"{changed[0].removesuffix('_hash')}; change it back, or choose another --out"
        )
    roster, planned = Roster(root, earlier, _by_value), []
    for member in members:
        outline.check(member.scenario, order.last_frame, member.where)
        run = roster.run_for(member.settings, member.file)
        _check_unchanged(run, member.scenario, member.where)
        planned.append(_planned(run, order, member.scenario, outline))
    record = {"kind": SCENARIOS, "fit": order.fit, **common, "throttle": study.study.throttle}
    return planned, record | {"runs": roster.entries}


def plan_again(runs: Sequence[RunDirectory], model: Path | None) -> list[Planned]:
    """Code that a run has on record is not executed for that: `model` must name it again."""
    code, outline_of = model and absolute(str(model), Path.cwd()), functools.cache(_checked_outline)
    planned = []
    for run in runs:
        order = dataclasses.replace(Order.of(run), model=code or None)
        outline = outline_of(order.fit, order.fit_hash, order.model)
        planned.append(_planned(run, order, frozen_scenario(run), outline))
    return planned


def _checked_outline(fit: str, known_hash: str, code: str | None) -> Outline:
    outline = Outline.of(Path(fit), known_hash)
    outline.check_code(code)
    return outline


def _planned(run: RunDirectory, order: Order, scenario: Scenario, outline: Outline) -> Planned:
    inputs = outline.files | ({Path(order.model)} if order.model else set())
    return Planned(run, inputs, functools.partial(freeze, run, order, scenario))


def _by_value(settings: dict[str, Any]) -> str:
    """Neither the order of a sweep's keys nor writing 2 as 2.0 makes another run."""
    return repr(json.loads(json.dumps(settings, sort_keys=True), parse_int=float))


def _check_unchanged(run: RunDirectory, scenario: Scenario, where: str) -> None:
    """One that is idle and unfinished has nothing to lose, so it may be mended."""
    if run.exists() and not is_frozen(run, scenario):
        (status,) = statuses([run], strict=True)
        if not status.can_resume:
            raise InputError(
                f"{where}: it has changed since {run.path} was submitted, which is {status.state}; "
                "change it back, give it another name, or choose another --out"
            )
