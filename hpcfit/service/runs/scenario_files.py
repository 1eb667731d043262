"""What a scenario's run directory holds in place of a job and a result."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import tomli_w

from hpcfit.atomic import write_text
from hpcfit.errors import InputError
from hpcfit.service.jobs.scenario import FORMAT_VERSION, Scenario, load_scenario
from hpcfit.service.runs.directory import RunDirectory

SCENARIO, FORECAST, ORDER = "scenario.toml", "forecast.nc", "order"
OUTCOMES = {  # in its summary, with their titles
    "active_at_end": "active at the end",
    "beats": "beats",
    "last_activation": "last activation",
    "apd50": "last APD50",
}


@dataclass(frozen=True)
class Order:
    """Which forecast to make of which fit. `model` is Python code that the submitter named."""

    fit: str
    fit_hash: str
    frames: int
    every: int
    members: int | None
    model: str | None

    @classmethod
    def of(cls, run: RunDirectory) -> "Order":
        stored = run.read(ORDER)
        try:
            return cls(*(stored[field.name] for field in dataclasses.fields(cls)))
        except KeyError:
            raise InputError(
                f"{run.path}: its {ORDER}.json is missing or damaged; submit the study again"
            ) from None

    @property
    def last_frame(self) -> int:
        return self.frames - self.frames % self.every


def is_scenario_run(run: RunDirectory) -> bool:
    return run.read("provenance").get("kind") == "scenario"


def freeze(run: RunDirectory, order: Order, scenario: Scenario) -> None:
    """Call with the directory owned."""
    provenance = run.read("provenance") or {"input_hashes": {}, "attempts": []}
    run.write("provenance", provenance | {"kind": "scenario"})
    write_text(run.path / SCENARIO, tomli_w.dumps(_as_given(scenario)))
    run.write(ORDER, dataclasses.asdict(order))


def frozen_scenario(run: RunDirectory) -> Scenario:
    return load_scenario(run.path / SCENARIO, str(run.path / SCENARIO))


def is_frozen(run: RunDirectory, scenario: Scenario) -> bool:
    try:
        return _as_given(frozen_scenario(run)) == _as_given(scenario)
    except InputError:
        return False


def _as_given(scenario: Scenario) -> dict[str, Any]:
    """Without defaults, as a stimulus with no start does not begin at 0."""
    tables = scenario.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    return {"format_version": FORMAT_VERSION} | tables
