"""A finished fit as a tissue that can be run again: its model, its parameters and its state."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.cell_models import is_code, names_a_file
from hpcfit.io.cell_models.reading import read_model
from hpcfit.io.netcdf import open_netcdf
from hpcfit.measurements.recording import Recording
from hpcfit.models import FOLLOWERS, all_models
from hpcfit.models.follower import followed
from hpcfit.models.ionic import IonicModel, in_heights
from hpcfit.models.model import Model
from hpcfit.models.parameters import Parameter, Params, check_names
from hpcfit.recipes.options import StimulusSettings
from hpcfit.recipes.tissue import per_height
from hpcfit.service.jobs.job import Job
from hpcfit.service.jobs.job_files import load_job
from hpcfit.service.results.domain_file import Domain, read_domain
from hpcfit.service.results.result import Result
from hpcfit.service.runs.directory import RunDirectory, file_hash
from hpcfit.service.runs.fingerprints import model_fingerprint

LARGEST_DEVIATION = 0.3  # of the logarithms in any direction; further out, error bars say nothing

OwnModel = Model | str | os.PathLike[str] | None


@dataclass(frozen=True)
class Fitted:
    """`values` has one number for each parameter, and `domain` the maps that multiply them.

    The `stimuli` are the job's, or those that were found to pace a trace.
    """

    result: Result
    job: Job
    model: Model
    stimuli: tuple[StimulusSettings, ...]
    values: dict[str, float]
    pixels: Recording
    domain: Domain

    @classmethod
    def of(cls, result: Result, own: OwnModel, scaled: Mapping[str, float], where: str) -> "Fitted":
        """The parameters that will be `scaled` must exist, or else `where` is blamed."""
        place, job = result._place, job_of(result)
        model = _model_of(result, job, own or result._model)
        values = dict(
            zip(result.read("parameter"), result.read("parameters").tolist(), strict=True)
        )
        with open_netcdf(place) as file:
            for follower in FOLLOWERS:
                if follower.fields[-1].name in file.variables and follower.suits(model):
                    model = followed(model, follower)
        fibres = [Parameter("D_ani", 0.0)] * ("D_ani" in values)
        check_names([*model.parameters, *fibres], scaled, f"{where}: scale", model.name)
        stimuli = (*per_height(job.stimulus, model), *_steady_pulses(result, values))
        if isinstance(model, IonicModel):
            model = in_heights(model, frozenset({*values, *scaled}))
        pixels, domain = read_domain(place, [field.name for field in model.fields])
        return cls(result, job, model, stimuli, model.complete({}) | values, pixels, domain)

    @property
    def last_time(self) -> float:
        return self.pixels.last_time

    def with_its_own_charge(self, stimulus: StimulusSettings) -> StimulusSettings:
        """A trace does not show its threshold, and its fit holds only for the fit's own pulse."""
        if stimulus.amplitude is not None or "stimulus_charge" not in self.values:
            return stimulus
        amplitude = self.values["stimulus_charge"] / stimulus.duration
        return stimulus.model_copy(update={"amplitude": amplitude})

    def params(self, factors: Mapping[str, float]) -> dict[str, Any]:
        """With the maps. A parameter that follows another in the fit is scaled with it."""
        free = self.result.parameters
        follows = {p.name: p.tied_to for p in self.model.parameters if p.name not in free}
        params: dict[str, Any] = {
            name: value * factors.get(name, factors.get(follows.get(name) or "", 1.0))
            for name, value in self.values.items()
        }
        params |= {name: params[name] * np.exp(logs) for name, logs in self.domain.maps.items()}
        if self.domain.fibre_angle is not None:
            params["fibre_angle"] = self.domain.fibre_angle
        return params

    def drawn_factors(self, count: int) -> list[dict[str, float]]:
        """Of the parameters, as their standard errors and correlations allow, in opposite pairs."""
        summary, free = self.result.summary, self.result.parameters
        errors, correlations = summary.get("standard_errors", {}), summary.get("correlations", {})
        own = (*self.model.parameter_names, "D_ani")
        names = [name for name in own if name in correlations and free.get(name)]
        if not (names and count):
            return []
        known = [errors.get(name) or np.inf for name in names]
        relative = np.clip(np.divide(known, [free[name] for name in names]), -1e3, 1e3)
        matrix = np.array([[correlations[a].get(b) or float(a == b) for b in names] for a in names])
        variances, axes = np.linalg.eigh(matrix * np.outer(relative, relative))
        deviations = np.sqrt(np.clip(variances, 0, LARGEST_DEVIATION**2))
        normal = np.random.default_rng(self.job.seed).standard_normal((-(-count // 2), len(names)))
        logs = np.vstack([normal, -normal])[:count] @ (axes * deviations) @ axes.T
        return [dict(zip(names, row.tolist(), strict=True)) for row in np.exp(logs)]


def _steady_pulses(result: Result, values: Mapping[str, float]) -> list[StimulusSettings]:
    pacing = result.summary.get("pacing", {})
    if "stimulus_charge" not in values or "beats" in pacing:
        return []
    duration, start = values["stimulus_duration"], pacing["first"] - values["latency"]
    amplitude, period = values["stimulus_charge"] / duration, pacing["period"]
    return [StimulusSettings(amplitude=amplitude, duration=duration, start=start, period=period)]


def combined(first: Mapping[str, float], second: Params) -> dict[str, float]:
    return {name: first.get(name, 1.0) * second.get(name, 1.0) for name in {*first, *second}}


def job_of(result: Result) -> Job:
    return result._job or load_job(RunDirectory(Path(result.directory or "")).job, {})


def _model_of(result: Result, job: Job, own: OwnModel) -> Model:
    """Code is executed only if the caller names its file."""
    where = result.directory or "forecast"
    known = RunDirectory(result.directory).read("provenance") if result.directory else {}
    hashes, has_file = known.get("input_hashes", {}), names_a_file(job.model.name)
    wrong = InputError(f"{where}: this is not the model '{result.model}' that it was fitted with")
    if own is None and is_code(job.model.name):
        raise InputError(
            f"{where}: its model is Python code, which hpcfit executes only if you ask; if you "
            f"trust it, add --model {job.model.name}, or pass that as model="
        )
    model = own or (job.model.name if has_file else all_models().get(result.model))
    if model is None:
        raise InputError(
            f"{where}: it was fitted with a model of your own, '{result.model}'; pass that to "
            "hpcfit.forecast as model=, or name its file with --model"
        )
    if not isinstance(model, Model):
        path = Path(model)
        if not (has_file or "model" in hashes or result._model):
            raise wrong
        if "model.name" in hashes and path.is_file() and file_hash(path) != hashes["model.name"]:
            raise wrong
        model = read_model(path)
    if model.name != result.model or (
        "model" in hashes and hashes["model"] != model_fingerprint(model)
    ):
        raise wrong
    return model
