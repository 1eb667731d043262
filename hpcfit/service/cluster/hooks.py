"""What a batch script does before and after its fit, outside any container."""

import contextlib
import os
import signal
from pathlib import Path

from hpcfit.errors import STOPPED_STATUS, FitError, InputError
from hpcfit.service.cluster.gather import gather_study
from hpcfit.service.cluster.scheduler import own_job_id, queue, slurm
from hpcfit.service.runs.directory import RunDirectory

# A signal can also end a task that is too young to have its handlers.
ASKED_TO_STOP = (STOPPED_STATUS, 128 + signal.SIGTERM, 128 + signal.SIGUSR2)


def enter(path: Path, max_stalls: int) -> None:
    """Refuses to start a cancelled job, or one whose last few starts saved nothing."""
    run, job_id = RunDirectory(path), _job_id()
    if run.read("cancelled").get("job") == job_id:
        raise FitError(f"{path}: this job was cancelled")
    if run.is_over():
        return
    with run.owned():
        run.remove("cancelled")
        newest, last = max(run.checkpoint_numbers(), default=None), run.read("last_start")
        stalled = last.get("job") == job_id and last["checkpoint"] == newest
        stalls = last["stalls"] + 1 if stalled else 0
        if stalls >= max_stalls:
            cause = (
                f"no progress in {stalls} starts in a row, so it is not requeued again; "
                "give it more time or a partition with less preemption, then resume it"
            )
            run.note_failure(cause)
            raise FitError(f"{path}: {cause}")
        name = os.environ.get("SLURM_JOB_NAME")
        run.write(
            "last_start", {"job": job_id, "name": name, "checkpoint": newest, "stalls": stalls}
        )


def leave(path: Path, status: int) -> None:
    """Requeues a job that stopped to be preempted or ran out of time, and notes any other end."""
    run, job_id = RunDirectory(path), _job_id()
    if status and not run.is_over() and not run.read("cancelled"):
        entry = queue([job_id]).get(job_id)
        # Slurm changes the state before it signals, unless the signal is only a warning. So a job
        # that is no longer running has been cancelled, or requeued already, or has timed out.
        running = entry is not None and entry.state == "RUNNING"
        if (running and status in ASKED_TO_STOP) or (entry and entry.reason == "TimeLimit"):
            try:
                slurm("scontrol", "requeue", job_id)
            except FitError as error:
                run.note_failure(f"it stopped, and Slurm would not requeue it ({error}); resume it")
                raise
            return
        if running and not run.is_owned() and run.read("summary").get("state") != "failed":
            run.note_failure(_cause_of(status))
    study = RunDirectory(path.parent.parent)
    if study.read("study"):
        with contextlib.suppress(InputError, FitError, OSError):  # `hpcfit gather` will report it
            gather_study(study.path)


def _job_id() -> str:
    if "SLURM_JOB_ID" not in os.environ:
        raise InputError("this command belongs in a batch script; see 'hpcfit example fit.sbatch'")
    return own_job_id()


def _cause_of(status: int) -> str:
    if status == 128 + signal.SIGKILL:
        return "its task was killed, by hand or for lack of memory; see 'hpcfit logs'"
    return f"its task ended with status {status}; see 'hpcfit logs'"
