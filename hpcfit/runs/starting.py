"""Starts or resumes whatever a job describes."""

from collections.abc import Callable
from pathlib import Path

from hpcfit.runs.devices import request_cpu_devices
from hpcfit.runs.directory import RunDirectory
from hpcfit.runs.fitting import Fit
from hpcfit.runs.job import Job
from hpcfit.runs.processes import from_leader
from hpcfit.runs.registration import as_started, input_hashes
from hpcfit.runs.result import Result
from hpcfit.runs.resumable import Resumable, is_over, result_of
from hpcfit.runs.training import Training
from hpcfit.runs.update import Update


def prepare(job: Job) -> Resumable:
    return Training.prepare(job) if job.train and not job.study else Fit.prepare(job)


def start(
    job: Job,
    out: Path,
    show: Callable[[Update], None] = lambda _: None,
    stop_requested: Callable[[], bool] = lambda: False,
) -> Result:
    request_cpu_devices(job.devices.count)  # before `from_leader` starts JAX
    run = RunDirectory(out)
    job = as_started(run, job.for_fitting())
    # A run that is over, or was changed, needs no survey of its recording and no kernel.
    if from_leader(run.exists) and is_over(run, job, from_leader(lambda: input_hashes(job))):
        return result_of(out)
    return prepare(job).run(out, show, stop_requested)
