"""Plans a fit, a training or a study of fits. Looking at their input needs JAX."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcfit.errors import InputError
from hpcfit.service.jobs.job import Job
from hpcfit.service.jobs.job_files import load_job
from hpcfit.service.jobs.study import expand_study
from hpcfit.service.planning.planned import FITS, Planned, Roster, earlier_study
from hpcfit.service.runs.directory import RunDirectory
from hpcfit.service.runs.registration import (
    as_started,
    check_unchanged,
    input_files,
    input_hashes,
    register,
)
from hpcfit.service.unpacking import unpack, unpack_several


def plan(
    source: Path, root: Path, overrides: Mapping[str, Any]
) -> tuple[list[Planned], dict[str, Any]]:
    """The runs; and for a study, its record."""
    job = load_job(source, overrides)
    roster = Roster(root, earlier_study(root, FITS if job.study else None))
    if not job.study:
        return _look_at([(RunDirectory(root), job.for_fitting())], tolerant=False), {}
    pairs = [
        (roster.run_for(member.settings, member.job.recording.path or ""), member.job)
        for member in expand_study(source, overrides, job.study)
    ]
    planned = _look_at(pairs, tolerant=True)
    if all(each.problem for each in planned):
        raise InputError(f"{source}: no run of the study can start: {planned[0].problem}")
    return planned, {"throttle": job.study.throttle, "runs": roster.entries}


def plan_again(runs: Sequence[RunDirectory], in_study: bool) -> list[Planned]:
    return _look_at([(run, load_job(run.job, {})) for run in runs], tolerant=in_study)


def _look_at(pairs: Sequence[tuple[RunDirectory, Job]], tolerant: bool) -> list[Planned]:
    """In a study, which is `tolerant`, bad input fails only its own runs."""
    outcomes: dict[str, tuple[dict[str, str], str | None]] = {}
    planned = []
    for run, given in pairs:
        job = as_started(run, given)
        key = job.model_dump_json(exclude={"seed"})
        if key not in outcomes:
            try:
                if not job.train:
                    (unpack_several if job.further else unpack)(job)
                outcomes[key] = input_hashes(job), None
            except InputError as error:
                if not tolerant:
                    raise
                outcomes[key] = {}, str(error)
        hashes, problem = outcomes[key]
        check_unchanged(run, job, hashes)
        inputs = frozenset(input_files(job).values())
        planned.append(Planned(run, inputs, functools.partial(register, run, job, hashes), problem))
    return planned
