"""A fit from start to finish, or to the next stop."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax

from hpcfit.errors import InputError, Stopped
from hpcfit.estimation.problem import Problem
from hpcfit.runs.assembly import build_problem, build_stages, first_state, plan_meshes
from hpcfit.runs.checkpoints import Checkpoints
from hpcfit.runs.devices import start_devices
from hpcfit.runs.directory import RunDirectory
from hpcfit.runs.driver import Driver
from hpcfit.runs.inputs import Inputs, read_inputs
from hpcfit.runs.job import Job
from hpcfit.runs.journal import Journal
from hpcfit.runs.processes import from_leader, is_leader, on_leader
from hpcfit.runs.registration import check_unchanged, input_hashes, record_attempt, register
from hpcfit.runs.result import Result, load
from hpcfit.runs.result_file import write_result
from hpcfit.runs.summary import summarise
from hpcfit.runs.update import Update

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fit:
    """A job that is known to be runnable here. Nothing has been written yet."""

    job: Job
    inputs: Inputs
    problem: Problem
    resources: dict[str, str]

    @classmethod
    def prepare(cls, job: Job) -> "Fit":
        if job.study:
            raise InputError("study: this job is a study of many runs; start it with hpcfit submit")
        job, devices = job.for_fitting(), start_devices(job.devices.count)
        inputs = read_inputs(job)
        plans = plan_meshes(job, inputs, devices)
        problem = build_problem(job, inputs, plans)
        kind = jax.devices()[0].device_kind
        resources = {
            "solver": problem.observer(first_state(problem).choices).simulation.solver.name,
            "devices": f"{devices} x {kind}, in {jax.process_count()} process(es)",
            "mesh": plans[0].describe(),
        }
        return cls(job, inputs, problem, resources)

    def describe(self) -> list[str]:
        return self.inputs.describe() + [f"{name}: {text}" for name, text in self.resources.items()]

    def run(
        self,
        out: Path,
        show: Callable[[Update], None] = lambda _: None,
        stop_requested: Callable[[], bool] = lambda: False,
    ) -> Result:
        run, hashes = RunDirectory(out), from_leader(lambda: input_hashes(self.job))

        def is_over() -> bool:
            check_unchanged(run, self.job, hashes)
            return run.is_over()

        if from_leader(is_over):
            log.info("%s: this run is already over, and is left as it is.", out)
        else:
            with on_leader(run.owned):
                if not from_leader(is_over):  # another process may have got there first
                    from_leader(lambda: register(run, self.job, hashes))
                    restarts = from_leader(lambda: record_attempt(run, self.resources))
                    with Journal(run if is_leader() else None, restarts, show) as journal:
                        self._advance(run, journal, stop_requested)
        return Result(out, from_leader(lambda: load(out).summary))

    def _advance(self, run: RunDirectory, journal: Journal, stop: Callable[[], bool]) -> None:
        problem, checkpoints = self.problem, Checkpoints(run, self.problem.whole.layout)
        for line in self.describe():
            journal.say(line)
        if state := checkpoints.restore():
            journal.say("Resuming from a checkpoint.")
        state = state or first_state(problem)
        driver = Driver(
            build_stages(self.job, problem),
            describe=problem.best_so_far,
            save=journal.counting(checkpoints.save),
            report=journal.report,
            stop_requested=stop,
            save_every=self.job.checkpoint.seconds,
        )
        if not driver.run(state):
            raise Stopped(f"{run.path}: stopped and saved; the same command resumes it")
        verdict = write_result(run, problem, state) if state.members.active.size else None
        journal.conclude(
            {"conditioning": self.inputs.conditioning} | summarise(problem, state, verdict)
        )
