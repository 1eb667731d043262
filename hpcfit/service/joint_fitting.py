"""A fit of several recordings of one tissue. Each ends with a result of its own."""

import dataclasses
import functools
import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcfit.atomic import replacing, write_text
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.stage import StageState
from hpcfit.io.cell_models import names_a_file
from hpcfit.io.netcdf import Memory, Place
from hpcfit.parallel.devices import start_devices
from hpcfit.parallel.processes import from_leader
from hpcfit.recipes.several import Several
from hpcfit.recipes.together import joint_recipe
from hpcfit.service.fitting import Fit, concluded, resources_of
from hpcfit.service.jobs.given import NOTHING, Given
from hpcfit.service.jobs.job import FIRST_LABEL, Job
from hpcfit.service.jobs.job_files import load_job, to_toml
from hpcfit.service.report.page import report_if_possible
from hpcfit.service.results.joint_summary import joint_summary
from hpcfit.service.results.result import Result
from hpcfit.service.runs.directory import RunDirectory, as_written
from hpcfit.service.runs.driver import Position
from hpcfit.service.unpacking import unpack_several


@dataclass(frozen=True)
class JointFit(Fit):
    """Its `setup` is the first recording's, whose result is the run's own too."""

    several: Several

    @classmethod
    def prepare(cls, job: Job, given: Given = NOTHING) -> "JointFit":
        job, devices = job.for_fitting(), start_devices(job.devices.count)
        several = Several.create(unpack_several(job, given), devices)
        first, stages = several.setups[0], joint_recipe(several)
        layout, resources = first.whole.budget.layout, resources_of(first, devices)
        return cls(job, given, layout, resources, first, stages, several)

    def _describe_inputs(self) -> list[str]:
        each = [setup.inputs.describe() for setup in self.several.setups]
        shared = self.several.sharings[next(iter(self.setup.inputs.models))].shared
        separate = self.job.model.separate
        sharing = (
            f"shared: every parameter but {', '.join(separate)}" if separate else "shared: all"
        )
        return [*(x for lines in each for x in lines[:-1]), each[0][-1], *[sharing] * bool(shared)]

    def first_estimate(self) -> Estimate:
        return self.several.first_estimate()

    def parameters(self, estimate: Estimate) -> dict[str, float]:
        inputs = self.several.setups[estimate.recording].inputs
        return inputs.spaces[estimate.model].reported(estimate.logs)

    def conclude(self, place: Place, position: Position) -> dict[str, Any]:
        assert isinstance(place, Path)
        run = RunDirectory(place.parent)
        folders = {label: run.of_recording(label) for label in self.job.each_recording()}
        for folder in folders.values():
            from_leader(functools.partial(folder.path.mkdir, parents=True, exist_ok=True))
        summaries = self._summaries({label: x.result for label, x in folders.items()}, position)
        from_leader(lambda: _as_finished_runs(run, summaries))
        return self._summary(summaries, position)

    def _in_memory(self, position: Position) -> Result:
        jobs = self.job.each_recording()
        files = {label: Memory("the result") for label in jobs}
        summaries = self._summaries(files, position)
        each = {
            label: Result(None, as_written(summary), _file=files[label], _job=jobs[label])
            for label, summary in summaries.items()
        }
        summary = as_written(self._summary(summaries, position) | {"stages": position.stages})
        own: Any = {"_file": files[FIRST_LABEL], "_job": self.job, "_model": self.given.model}
        return Result(None, summary, _each=each, **own)

    def _summaries(self, places: Mapping[str, Place], position: Position) -> dict[str, Any]:
        """Where every member diverged, the later recordings were never reached."""
        reached = zip(places.items(), self.several.setups, position.estimate.each, strict=False)
        return {
            label: concluded(
                place, setup, dataclasses.replace(position, state=StageState(estimate=x))
            )
            for (label, place), setup, x in reached
        }

    def _summary(self, summaries: Mapping[str, Any], position: Position) -> dict[str, Any]:
        return joint_summary(summaries, self.job.model.separate or (), position.estimate.disputed)


def _as_finished_runs(run: RunDirectory, summaries: Mapping[str, dict[str, Any]]) -> None:
    """So that every command which takes a run takes each of them."""
    jobs = load_job(run.job, {}).each_recording()
    for label, summary in summaries.items():
        folder, job = run.of_recording(label), jobs[label]
        model: dict[str, Any] = {"separate": None}
        if names_a_file(job.model.name):
            model["name"] = os.path.relpath(job.model.name, folder.path)
        write_text(
            folder.job,
            to_toml(job.model_copy(update={"model": job.model.model_copy(update=model)})),
        )
        folder.write("provenance", run.read("provenance"))
        folder.write("summary", {"resumable": False} | summary)
        report_if_possible(folder)
    first = run.of_recording(FIRST_LABEL)
    for source in filter(Path.exists, (first.result, first.picture)):
        with replacing(run.path / source.name) as partial:
            try:
                partial.unlink(missing_ok=True)
                partial.hardlink_to(source)
            except OSError:  # not every file system has links
                shutil.copyfile(source, partial)
