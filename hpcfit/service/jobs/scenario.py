"""What is done to a fitted tissue after its recording. See docs/predicting.md."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from hpcfit.errors import InputError
from hpcfit.recipes.options import Site, StimulusSettings
from hpcfit.service.jobs.job_files import validated
from hpcfit.settings import NonNegative, Number, Table
from hpcfit.text_files import read_toml

FORMAT_VERSION = 1
MAX_ENTRIES = 1000
MAX_FRAMES, MAX_MEMBERS = 10**7, 1000  # of a forecast


class Lesion(Site):
    """Tissue that no longer conducts, from the first frame at or after its `start`."""

    start: Number | None = None


class Scenario(Table):
    """Where `stimulus` is not given at all, the recording's own pacing goes on."""

    format_version: Annotated[int, Field(ge=1)] = FORMAT_VERSION
    stimulus: Annotated[tuple[StimulusSettings, ...], Field(max_length=MAX_ENTRIES)] | None = None
    lesion: Annotated[tuple[Lesion, ...], Field(max_length=MAX_ENTRIES)] = ()
    scale: dict[str, NonNegative] = Field(default_factory=dict)


def load_scenario(source: Path | Mapping[str, Any], where: str) -> Scenario:
    data = read_toml(source) if isinstance(source, Path) else source
    if isinstance(version := data.get("format_version"), int) and version > FORMAT_VERSION:
        raise InputError(f"{where}: format_version {version} needs a later release of hpcfit")
    scenario = validated(Scenario, data, where)
    for number, lesion in enumerate(scenario.lesion, 1):
        if lesion.centre is None and lesion.box is None:
            raise InputError(f"{where}: lesion[{number}]: give centre and radius, or box")
    return scenario
