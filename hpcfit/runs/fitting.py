"""A fit from start to finish, or to the next stop."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hpcfit.errors import InputError
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.state import FitState, Stage
from hpcfit.runs.assembly import build_problem, first_state, plan_meshes
from hpcfit.runs.devices import start_devices
from hpcfit.runs.directory import RunDirectory
from hpcfit.runs.inputs import Inputs, read_inputs
from hpcfit.runs.job import Job
from hpcfit.runs.result_file import write_result
from hpcfit.runs.resumable import Resumable, describe_devices
from hpcfit.runs.stages import build_stages
from hpcfit.runs.summary import summarise


@dataclass(frozen=True)
class Fit(Resumable):
    inputs: Inputs
    problem: Problem

    @classmethod
    def prepare(cls, job: Job) -> "Fit":
        if job.study:
            raise InputError("study: this job is a study of many runs; start it with hpcfit submit")
        job, devices = job.for_fitting(), start_devices(job.devices.count)
        inputs = read_inputs(job)
        plans = plan_meshes(job, inputs, devices)
        problem = build_problem(job, inputs, plans)
        resources = {
            "solver": problem.observer(first_state(problem)).simulation.solver.name,
            "devices": describe_devices(devices),
            "mesh": plans[0].describe(),
        }
        return cls(job, problem.whole.layout, resources, inputs, problem)

    def describe(self) -> list[str]:
        return self.inputs.describe() + super().describe()

    def first_state(self) -> FitState:
        return first_state(self.problem)

    def stages(self) -> Sequence[Stage]:
        return build_stages(self.job, self.inputs, self.problem)

    def best_so_far(self, state: FitState) -> tuple[float, dict[str, float]]:
        return self.problem.best_so_far(state)

    def conclude(self, run: RunDirectory, state: FitState) -> dict[str, Any]:
        problem, inputs = self.problem, self.inputs
        findings = write_result(run, inputs, problem, state) if state.members.active.size else None
        return summarise(inputs, problem, state, findings)
