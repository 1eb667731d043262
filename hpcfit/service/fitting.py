"""A fit, from a job to its result: unpack it, set it up, run the recipe's stages, and judge."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hpcfit.errors import FitError
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.stage import Stage
from hpcfit.io.netcdf import Memory, Place
from hpcfit.parallel.devices import start_devices
from hpcfit.recipes.default import recipe
from hpcfit.recipes.setup import Setup
from hpcfit.service.jobs.given import NOTHING, Given
from hpcfit.service.jobs.job import Job
from hpcfit.service.results.result import Result
from hpcfit.service.results.result_file import write_result
from hpcfit.service.results.summary import summarise
from hpcfit.service.runs.directory import RunDirectory, as_written
from hpcfit.service.runs.driver import Driver, Position
from hpcfit.service.runs.resumable import Resumable, describe_devices
from hpcfit.service.runs.update import Update
from hpcfit.service.unpacking import networks_of, unpack

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fit(Resumable):
    setup: Setup
    planned: Sequence[Stage[Any]]

    @classmethod
    def prepare(cls, job: Job, given: Given = NOTHING) -> "Fit":
        job, devices = job.for_fitting(), start_devices(job.devices.count)
        setup = Setup.create(unpack(job, given), devices)
        stages = recipe(setup, *networks_of(job))
        return cls(
            job, given, setup.whole.budget.layout, resources_of(setup, devices), setup, stages
        )

    def describe(self) -> list[str]:
        usual = ", ".join(stage.name for stage in self.planned if not stage.fallback)
        reserves = ", ".join(dict.fromkeys(x.fallback for x in self.planned if x.fallback))
        stages = f"stages: {usual}" + f"; in reserve: {reserves}" * bool(reserves)
        return [*self._describe_inputs(), *super().describe(), stages]

    def _describe_inputs(self) -> list[str]:
        return self.setup.inputs.describe()

    def first_estimate(self) -> Estimate:
        return self.setup.first_estimate()

    def stages(self, run: RunDirectory) -> Sequence[Stage[Any]]:
        return self.planned

    def parameters(self, estimate: Estimate) -> dict[str, float]:
        return self.setup.inputs.spaces[estimate.model].reported(estimate.logs)

    def conclude(self, place: Place, position: Position) -> dict[str, Any]:
        return concluded(place, self.setup, position)

    def run_in_memory(self) -> Result:
        def report(update: Update) -> None:
            log.log(logging.INFO if update.stage_ended else logging.DEBUG, "%s", update.line())

        for line in self.describe():
            log.info("%s", line)
        position = Position.before(self.planned, self.first_estimate())
        Driver(self.planned, self.parameters, report).run(position)
        result = self._in_memory(position)
        if result.summary["failure"]:
            raise FitError(f"the fit failed: {result.summary['failure']}")
        return result

    def _in_memory(self, position: Position) -> Result:
        file = Memory("the result")
        summary = as_written(self.conclude(file, position) | {"stages": position.stages})
        return Result(None, summary, _file=file, _job=self.job, _model=self.given.model)


def resources_of(setup: Setup, devices: int) -> dict[str, str]:
    return {
        "solver": setup.whole(setup.first_estimate()).simulation.solver.name,
        "devices": describe_devices(devices),
        "layout": setup.plan.describe(),
    }


def concluded(place: Place, setup: Setup, position: Position) -> dict[str, Any]:
    survived = position.estimate.members.active.size
    findings = write_result(place, setup, position) if survived else None
    return summarise(setup.inputs, position.estimate, findings)
