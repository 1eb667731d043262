"""Lets a fitted model run on past its recording."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.netcdf import Place, open_netcdf
from hpcfit.io.writer import check_output, new_recording
from hpcfit.models import all_models, contraction
from hpcfit.models.model import Model
from hpcfit.parallel.devices import start_devices
from hpcfit.parallel.layout import Layout
from hpcfit.preparation.resampling import on_pixels
from hpcfit.recipes.tissue import geometry_of, stimuli_of
from hpcfit.service.jobs.job import Job
from hpcfit.service.jobs.job_files import load_job
from hpcfit.service.results.domain_file import read_domain
from hpcfit.service.results.result import Result, load
from hpcfit.service.runs.directory import RunDirectory
from hpcfit.service.runs.fingerprints import model_fingerprint
from hpcfit.service.simulating import MAX_FRAMES, free_run
from hpcfit.solvers.simulation import Simulation


def forecast_to_file(
    directory: Path, frames: int, every: int, out: Path, model: Model | None
) -> None:
    _check_frames(frames, every)
    result = load(directory)
    if "network" in result.summary:
        raise InputError(f"{directory}: this run trained a network, and has nothing to forecast")
    check_output(out)
    if out.resolve() == RunDirectory(directory).result.resolve():
        raise InputError(f"{out}: that is the fit's own result; choose another --out")
    if (recording := _job_of(result).recording.path) and out.resolve() == Path(recording).resolve():
        raise InputError(f"{out}: that is the fitted recording; choose another --out")
    run_forecast(result, frames, every, out, model)


def run_forecast(result: Result, frames: int, every: int, out: Place, model: Model | None) -> None:
    _check_frames(frames, every)
    place, job, model = result._place, _job_of(result), _model_of(result, model)
    start_devices(None)
    with open_netcdf(place) as file:
        if contraction.TENSION.name in file.variables and contraction.suits(model):
            model = contraction.contracting(model)
    names = [field.name for field in model.fields]
    pixels, domain = read_domain(place, names)
    last, layout = pixels.start + (pixels.frames - 1) * pixels.dt, Layout.create(domain.view.shape)
    geometry = geometry_of(domain.view, layout, result.summary["stencil"], job.tissue.ring)
    simulation = Simulation(model, geometry, job.solver.name, job.solver.tolerance)
    forcing = *stimuli_of(job.stimulus, domain.view, layout, last), *domain.pacemakers(layout)
    params = dict(zip(result.read("parameter"), result.read("parameters").tolist(), strict=True))
    params |= {name: params[name] * np.exp(values) for name, values in domain.maps.items()}
    if domain.fibre_angle is not None:
        params["fibre_angle"] = domain.fibre_angle
    steps, ahead = result.summary["steps_per_frame"], range(every, frames + 1, every)
    run = free_run(simulation, params, jnp.asarray(domain.state), forcing, pixels.dt, steps, ahead)
    with new_recording(out, pixels, last + pixels.dt * np.array(ahead), names) as file:
        file.model = model.name
        for rows, states in run:
            for index, name in enumerate(names):
                for row, values in enumerate(states[:, index], rows.start):
                    file[name][row] = on_pixels(values, domain.view, pixels)


def _check_frames(frames: int, every: int) -> None:
    is_whole = all(isinstance(x, int | np.integer) for x in (frames, every))
    if not (is_whole and 1 <= every <= frames <= MAX_FRAMES):
        raise InputError(
            f"forecast: need 1 <= --every <= --frames <= {MAX_FRAMES:,} (got {every} and {frames})"
        )


def _job_of(result: Result) -> Job:
    return result._job or load_job(RunDirectory(Path(result.directory or "")).job, {})


def _model_of(result: Result, given: Model | None) -> Model:
    where = result.directory or "forecast"
    if not (model := given or all_models().get(result.model)):
        raise InputError(
            f"{where}: it was fitted with a model of your own, '{result.model}'; pass that to "
            "hpcfit.forecast as model="
        )
    known = (
        RunDirectory(result.directory).read("provenance")["input_hashes"]
        if result.directory
        else {}
    )
    is_changed = "model" in known and known["model"] != model_fingerprint(model)
    if model.name != result.model or is_changed:
        raise InputError(f"{where}: this is not the model '{result.model}' that it was fitted with")
    return model
