"""Starts or resumes whatever a job describes."""

import dataclasses
from collections.abc import Callable
from pathlib import Path

from hpcfit.errors import InputError
from hpcfit.parallel.devices import request_cpu_devices
from hpcfit.parallel.processes import from_leader
from hpcfit.service.fitting import Fit
from hpcfit.service.jobs.given import NOTHING, Given
from hpcfit.service.jobs.job import Job
from hpcfit.service.joint_fitting import JointFit
from hpcfit.service.results.result import Result
from hpcfit.service.runs.directory import RunDirectory
from hpcfit.service.runs.registration import as_started, input_hashes
from hpcfit.service.runs.resumable import Resumable, is_over, result_of
from hpcfit.service.runs.update import Update
from hpcfit.service.training import Training


def prepare(job: Job, given: Given = NOTHING) -> Resumable:
    return Training.prepare(job) if job.train and not job.study else _fit(job, given)


def _fit(job: Job, given: Given) -> Fit:
    if job.study:
        raise InputError("study: this job is a study of many runs; start it with hpcfit submit")
    return (JointFit if job.further else Fit).prepare(job, given)


def start(
    job: Job,
    out: Path | None,
    show: Callable[[Update], None] = lambda _: None,
    stop_requested: Callable[[], bool] = lambda: False,
    given: Given = NOTHING,
) -> Result:
    request_cpu_devices(job.devices.count)  # before `from_leader` starts JAX
    if out is None:
        if job.train:
            raise InputError("train: a training needs a directory, out, for its weights")
        return _fit(job, given).run_in_memory()
    run = RunDirectory(out)
    job = as_started(run, job.for_fitting())
    from_leader(lambda: given.check_copy(out, run.exists()))
    # A run that is over, or was changed, needs no survey of its recording and no kernel.
    if from_leader(run.exists) and is_over(run, job, from_leader(lambda: input_hashes(job, given))):
        result = result_of(out)
    else:
        result = prepare(job, given).run(out, show, stop_requested)
    return dataclasses.replace(result, _model=given.model)
