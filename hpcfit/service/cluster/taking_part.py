"""One process's part in a fit, whether a person or a scheduler started it."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from hpcfit.cluster.signals import StopRequest
from hpcfit.errors import FitError, InputError, Stopped
from hpcfit.service.cluster.distributed import Processes, check_gpus
from hpcfit.service.results.result import Result
from hpcfit.service.runs.directory import RunDirectory
from hpcfit.service.runs.update import Update

if TYPE_CHECKING:
    from hpcfit.service.jobs.job import Job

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
        from hpcfit.service.starting import start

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
