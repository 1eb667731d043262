"""A study of scenarios: its file, and the runs that it expands to. See docs/service.md."""

import copy
import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from hpcfit.errors import InputError
from hpcfit.io.cell_models import is_code
from hpcfit.recipes.options import Names
from hpcfit.service.jobs.flags import KEYS
from hpcfit.service.jobs.job_files import absolute, validated, with_overrides
from hpcfit.service.jobs.scenario import MAX_FRAMES, MAX_MEMBERS, Scenario, load_scenario
from hpcfit.service.jobs.study import matching_files
from hpcfit.settings import Count, Number, Positive, Table, Whole
from hpcfit.text_files import read_toml

FORMAT_VERSION = 1
MAX_SCENARIOS = 10_000
TABLES = {"stimulus", "lesion", "scale"}
SWEPT_KEY = re.compile(
    r"(stimulus|lesion)\[([1-9]\d{0,3})\]\.(\w{1,40})|scale\.([\w.]{1,200})", re.ASCII
)
# These flags mean what they do to `hpcfit forecast`.
FLAGS = {KEYS["frames"]: "forecast.frames", KEYS["members"]: "forecast.members"}


class ForecastSettings(Table):
    fit: str
    frames: Annotated[Count, Field(le=MAX_FRAMES)]
    every: Count = 1
    members: Annotated[Whole, Field(le=MAX_MEMBERS)] | None = None

    @model_validator(mode="after")
    def _keeps_a_frame(self) -> Self:
        if self.every > self.frames:
            raise ValueError("every cannot be more than frames")
        return self


class SweepSettings(Table):
    """Every combination of a scenario and the swept keys' values is one run."""

    scenarios: Names = ()
    sweep: dict[str, Any] = Field(default_factory=dict)
    throttle: Count | None = None


class Steps(Table):
    first: Number
    last: Number
    step: Positive


class ScenarioStudy(Table):
    """Without `study.scenarios`, the file's own tables are the scenario, once they are swept."""

    format_version: Annotated[int, Field(ge=1)] = FORMAT_VERSION
    forecast: ForecastSettings
    study: SweepSettings = SweepSettings()
    stimulus: Any = None
    lesion: Any = None
    scale: Any = None


@dataclass(frozen=True)
class ScenarioRun:
    """`settings` set this run apart, and `where` names it in messages."""

    settings: dict[str, Any]
    scenario: Scenario
    file: Path
    where: str


def is_scenario_study(source: Path, overrides: Mapping[str, Any]) -> bool:
    """Whether it has anything that no job has."""
    if source.suffix.lower() != ".toml":
        return False
    data = read_toml(source)
    tables = {*data, *(key.partition(".")[0] for key in overrides)}
    lists_files = isinstance(data.get("study"), dict) and "scenarios" in data["study"]
    return lists_files or bool(tables & {"forecast", "lesion", "scale"})


def named_code(overrides: Mapping[str, Any]) -> str | None:
    """Only a flag can name it, and never a file."""
    if (model := overrides.get(KEYS["model"])) is None:
        return None
    if not is_code(str(model)):
        raise InputError("--model: scenarios run on the fit's model; name only its .py file here")
    return absolute(str(model), Path.cwd())


def load_scenario_study(source: Path, overrides: Mapping[str, Any]) -> ScenarioStudy:
    """The fit's path is relative to the file, or in `overrides` to the working directory."""
    given = {FLAGS.get(key, key): x for key, x in overrides.items() if key != KEYS["model"]}
    for key in given:
        if key.partition(".")[0] not in ScenarioStudy.model_fields:
            raise InputError(
                f"{source}: {key} is no key of a study of scenarios, which takes one INPUT, "
                "--frames, --members, --model and --set"
            )
    data = with_overrides(read_toml(source), given, str(source))
    if isinstance(version := data.get("format_version"), int) and version > FORMAT_VERSION:
        raise InputError(f"{source}: format_version {version} needs a later release of hpcfit")
    study = validated(ScenarioStudy, {"forecast": {}} | data, str(source))
    fit = absolute(study.forecast.fit, Path.cwd() if "forecast.fit" in given else source.parent)
    return study.model_copy(update={"forecast": study.forecast.model_copy(update={"fit": fit})})


def expand_scenarios(source: Path, study: ScenarioStudy) -> list[ScenarioRun]:
    own = study.model_dump(include=TABLES, exclude_none=True)
    axes, files = dict(_axes(study.study.sweep, f"{source}: study.sweep: ")), [source]
    if patterns := study.study.scenarios:
        if own:
            raise InputError(f"{source}: give study.scenarios or its own [{min(own)}], not both")
        found = map(Path, matching_files(source, "study.scenarios", patterns))
        if not (files := [file for file in found if file != source.absolute()]):
            raise InputError(f"{source}: study.scenarios: it matches only this file")
    elif not (own or axes):
        raise InputError(f"{source}: it has no scenario; give study.scenarios or study.sweep")
    if (count := len(files) * math.prod(map(len, axes.values()))) > MAX_SCENARIOS:
        raise InputError(f"{source}: it has {count:,} scenarios; the limit is {MAX_SCENARIOS:,}")

    runs, folder = [], source.parent.absolute()
    for file in files:
        tables = read_toml(file) if patterns else own
        name = file.relative_to(folder) if file.is_relative_to(folder) else file
        for values in itertools.product(*axes.values()):
            swept = dict(zip(axes, values, strict=True))
            where = ", ".join([str(file), *(f"{key} = {x!s:.60}" for key, x in swept.items())])
            scenario = load_scenario(_with_values(tables, swept, str(file)), where)
            settings = ({"scenario": str(name)} if patterns else {}) | swept
            runs.append(ScenarioRun(settings, scenario, file, where))
    return runs


def _axes(sweep: Mapping[str, Any], where: str, table: str = "") -> Iterator[tuple[str, list[Any]]]:
    for name, given in sweep.items():
        key = table + name
        if isinstance(given, Mapping) and given and not given.keys() & Steps.model_fields.keys():
            yield from _axes(given, where, f"{key}.")
            continue
        if not SWEPT_KEY.fullmatch(key):
            raise InputError(
                f'{where}{key}: write a key as "stimulus[1].start", "lesion[1].radius" or "scale.D"'
            )
        values = _stepped(given, where + key) if isinstance(given, Mapping) else given
        if not isinstance(values, list) or not values:
            raise InputError(f"{where}{key} should be a list of values, or {{first, last, step}}")
        if len({x if isinstance(x, int | float) else repr(x) for x in values}) < len(values):
            raise InputError(f"{where}{key} lists a value twice")
        yield key, values


def _stepped(given: Mapping[str, Any], where: str) -> list[float]:
    """In decimals, so that three steps of 0.1 reach 0.3."""
    steps = validated(Steps, given, where)
    first, last, step = (Decimal(repr(x)) for x in (steps.first, steps.last, steps.step))
    if last < first:
        raise InputError(f"{where}: last comes before first")
    if (count := math.floor((last - first) / step) + 1) > MAX_SCENARIOS:
        raise InputError(f"{where}: its steps pass the limit of {MAX_SCENARIOS:,} scenarios")
    return [float(first + number * step) for number in range(count)]


def _with_values(tables: dict[str, Any], swept: Mapping[str, Any], where: str) -> dict[str, Any]:
    tables = copy.deepcopy(tables)
    for key, value in swept.items():
        match = SWEPT_KEY.fullmatch(key)
        assert match
        kind, number, name, parameter = match.groups()
        try:
            entry = tables[kind][int(number) - 1] if kind else tables.setdefault("scale", {})
            entry[name or parameter] = value
        except (LookupError, TypeError):
            missing = f"[[{kind}]] number {number}" if kind else "[scale] table"
            raise InputError(f"{where}: {key} is swept, and it has no {missing}") from None
    return tables
