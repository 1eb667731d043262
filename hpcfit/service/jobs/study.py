"""Expands a job with a [study] table into its runs."""

import glob
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcfit.errors import InputError
from hpcfit.service.jobs.job import Job, StudySettings
from hpcfit.service.jobs.job_files import (
    flatten,
    job_data,
    validated,
    with_absolute_paths,
    with_overrides,
)

MAX_RUNS = 100_000


@dataclass(frozen=True)
class StudyRun:
    """`settings` are the keys that set this run apart."""

    settings: dict[str, Any]
    job: Job


def expand_study(
    source: Path, overrides: Mapping[str, Any], study: StudySettings
) -> list[StudyRun]:
    axes: dict[str, Any] = {}
    if study.recordings:
        axes["recording.path"] = matching_files(source, "study.recordings", study.recordings)
    for key, values in flatten(study.sweep):
        if not isinstance(values, list) or not values:
            raise InputError(f"{source}: study.sweep: {key} should be a list of values")
        if key in axes or (key == "seed" and study.seeds) or key.startswith("study"):
            raise InputError(f"{source}: study.sweep: {key} cannot be swept here as well")
        axes[key] = values
    if study.seeds:
        axes["seed"] = study.seeds
    for key, values in axes.items():
        if len(set(map(repr, values))) < len(values):
            raise InputError(f"{source}: study: {key} lists a value twice")
    if (count := math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise InputError(f"{source}: the study has {count:,} runs; the limit is {MAX_RUNS:,}")

    common = {key: value for key, value in job_data(source, overrides).items() if key != "study"}
    runs = []
    for values in itertools.product(*axes.values()):
        settings = dict(zip(axes, values, strict=True))
        data = with_absolute_paths(with_overrides(common, settings, str(source)), source.parent)
        runs.append(StudyRun(settings, validated(Job, data, str(source)).for_fitting()))
    return runs


def matching_files(source: Path, key: str, patterns: tuple[str, ...]) -> list[str]:
    folder, found = source.parent.absolute(), set()
    for pattern in patterns:
        # Unlike Path.glob, this takes absolute patterns, and skips the hidden files of macOS.
        matches = glob.glob(Path(pattern).expanduser().as_posix(), root_dir=folder, recursive=True)  # noqa: PTH207
        if not matches:
            raise InputError(f"{source}: {key}: nothing matches '{pattern}' from {folder}")
        found |= {str(folder / match) for match in matches}
    return sorted(found)
