"""Work in a run directory, from start to finish or to the next stop: a fit, or a training."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from hpcfit.errors import Stopped
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.stage import Stage
from hpcfit.io.netcdf import Place
from hpcfit.parallel.layout import Layout
from hpcfit.parallel.processes import from_leader, is_leader, on_leader
from hpcfit.service.jobs.given import Given
from hpcfit.service.jobs.job import Job
from hpcfit.service.report.page import report_if_possible
from hpcfit.service.results.result import Result, load
from hpcfit.service.runs.checkpoints import Checkpoints
from hpcfit.service.runs.directory import RunDirectory
from hpcfit.service.runs.driver import Driver, Position
from hpcfit.service.runs.journal import Journal
from hpcfit.service.runs.registration import check_unchanged, input_hashes, record_attempt, register
from hpcfit.service.runs.rereading import set_misread_checkpoints_aside
from hpcfit.service.runs.update import Update

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Resumable(ABC):
    """A job that is known to be runnable here. Nothing has been written yet."""

    job: Job
    given: Given
    layout: Layout
    resources: dict[str, str]

    @abstractmethod
    def first_estimate(self) -> Estimate: ...

    @abstractmethod
    def stages(self, run: RunDirectory) -> Sequence[Stage[Any]]: ...

    @abstractmethod
    def parameters(self, estimate: Estimate) -> dict[str, float]: ...

    @abstractmethod
    def conclude(self, place: Place, position: Position) -> dict[str, Any]:
        """Writes any result.nc in this place, and returns what the summary should say."""

    def describe(self) -> list[str]:
        return [f"{name}: {text}" for name, text in self.resources.items()]

    def run(
        self,
        out: Path,
        show: Callable[[Update], None] = lambda _: None,
        stop_requested: Callable[[], bool] = lambda: False,
    ) -> Result:
        from_leader(lambda: self.given.store_copy(out))
        run, hashes = RunDirectory(out), from_leader(lambda: input_hashes(self.job, self.given))
        if not is_over(run, self.job, hashes):
            with on_leader(run.owned):
                if not is_over(run, self.job, hashes):  # another process may have got there first
                    from_leader(lambda: register(run, self.job, hashes))
                    restarts = from_leader(lambda: record_attempt(run, self.resources))
                    with Journal(run if is_leader() else None, restarts, show) as journal:
                        self._advance(run, journal, stop_requested)
                    from_leader(lambda: report_if_possible(run))
        return result_of(out)

    def _advance(self, run: RunDirectory, journal: Journal, stop: Callable[[], bool]) -> None:
        checkpoints, stages = Checkpoints(run, self.layout), self.stages(run)
        from_leader(lambda: set_misread_checkpoints_aside(run, self.describe()))
        for line in self.describe():
            journal.say(line)
        if position := checkpoints.restore(stages):
            journal.say("Resuming from a checkpoint.")
        position = position or Position.before(stages, self.first_estimate())
        journal.list_stages(position.stages)
        save, seconds = journal.counting(checkpoints.save), self.job.checkpoint.seconds
        if not Driver(stages, self.parameters, journal.report, save, stop, seconds).run(position):
            raise Stopped(f"{run.path}: stopped and saved; the same command resumes it")
        journal.conclude(self.conclude(run.result, position))


def is_over(run: RunDirectory, job: Job, hashes: dict[str, str]) -> bool:
    """Refuses a run that was started with something else."""

    def look() -> bool:
        check_unchanged(run, job, hashes)
        return run.is_over()

    if over := from_leader(look):
        log.info("%s: this run is already over, and is left as it is.", run.path)
    return over


def result_of(out: Path) -> Result:
    return Result(out, from_leader(lambda: load(out).summary))


def describe_devices(count: int) -> str:
    return f"{count} x {jax.devices()[0].device_kind}, in {jax.process_count()} process(es)"
