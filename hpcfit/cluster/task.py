"""One process's part in a fit, whether a person or a scheduler started it."""

import contextlib
import logging
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from hpcfit.cluster.distributed import Processes, check_gpus
from hpcfit.cluster.signals import StopRequest
from hpcfit.errors import FitError, InputError, Stopped
from hpcfit.runs.directory import RunDirectory
from hpcfit.runs.result import Result
from hpcfit.runs.update import Update

if TYPE_CHECKING:
    from hpcfit.runs.job import Job

log = logging.getLogger(__name__)


def take_part(
    job: "Job",
    out: Path,
    processes: Processes,
    signalled: StopRequest,
    show: Callable[[Update], None],
) -> Result:
    run = RunDirectory(out)

    def stop_requested() -> bool:
        return signalled() or bool(run.read("cancelled"))

    try:
        processes.join(out, job.devices.count)
        check_gpus()
        from hpcfit.runs.starting import start

        return start(job, out, show, stop_requested)
    except Exception as error:
        if processes.count > 1 and not isinstance(error, InputError | FitError | Stopped):
            log.debug("In process %d", processes.index, exc_info=True)
            cause = str(error).splitlines()[0][:300] if str(error) else repr(error)
            raise FitError(
                f"process {processes.index} of {processes.count} cannot go on; another may have "
                f"died ({cause}). The run resumes from its last checkpoint"
            ) from None
        raise


def run_submitted(paths: list[str], environment: dict[str, str | None]) -> None:
    """The function that submitit calls. Queued jobs hold its name and arguments: keep both.

    A task of one run becomes that run's process, so that signals reach it and its status is the
    task's. A local task of several runs them in turn.
    """
    for name, value in environment.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
    python = [sys.executable, "-I" if sys.flags.isolated else "-P", "-m", "hpcfit", "slurm", "task"]
    if len(paths) == 1:
        os.execv(sys.executable, [*python, paths[0]])
    signalled = StopRequest()
    for path in paths:
        with subprocess.Popen([*python, path]) as child:
            while child.poll() is None:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(0.5)
                if signalled():
                    child.terminate()
                    return
