"""Work in a run directory, from start to finish or to the next stop: a fit, or a training."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax

from hpcfit.errors import Stopped
from hpcfit.estimation.state import FitState, Stage
from hpcfit.runs.checkpoints import Checkpoints
from hpcfit.runs.directory import RunDirectory
from hpcfit.runs.driver import Driver
from hpcfit.runs.job import Job
from hpcfit.runs.journal import Journal
from hpcfit.runs.processes import from_leader, is_leader, on_leader
from hpcfit.runs.registration import check_unchanged, input_hashes, record_attempt, register
from hpcfit.runs.report.page import report_if_possible
from hpcfit.runs.result import Result, load
from hpcfit.runs.update import Update
from hpcfit.tissue.layout import Layout

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Resumable(ABC):
    """A job that is known to be runnable here. Nothing has been written yet."""

    job: Job
    layout: Layout
    resources: dict[str, str]

    @abstractmethod
    def first_state(self) -> FitState: ...

    @abstractmethod
    def stages(self) -> Sequence[Stage]: ...

    @abstractmethod
    def best_so_far(self, state: FitState) -> tuple[float, dict[str, float]]: ...

    @abstractmethod
    def conclude(self, run: RunDirectory, state: FitState) -> dict[str, Any]:
        """Writes the results, and returns what the summary should say."""

    def describe(self) -> list[str]:
        return [f"{name}: {text}" for name, text in self.resources.items()]

    def run(
        self,
        out: Path,
        show: Callable[[Update], None] = lambda _: None,
        stop_requested: Callable[[], bool] = lambda: False,
    ) -> Result:
        run, hashes = RunDirectory(out), from_leader(lambda: input_hashes(self.job))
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
        checkpoints = Checkpoints(run, self.layout)
        for line in self.describe():
            journal.say(line)
        if state := checkpoints.restore():
            journal.say("Resuming from a checkpoint.")
        state = state or self.first_state()
        driver = Driver(
            self.stages(),
            describe=self.best_so_far,
            save=journal.counting(checkpoints.save),
            report=journal.report,
            stop_requested=stop,
            save_every=self.job.checkpoint.seconds,
        )
        if not driver.run(state):
            raise Stopped(f"{run.path}: stopped and saved; the same command resumes it")
        journal.conclude(self.conclude(run, state))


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
