"""Lets a fitted model run on past its recording."""

import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from hpcfit.errors import InputError
from hpcfit.models import get_model
from hpcfit.models.fibres import with_fibres
from hpcfit.recordings.resampling import on_pixels
from hpcfit.recordings.writer import check_output, new_recording
from hpcfit.runs.devices import start_devices
from hpcfit.runs.directory import RunDirectory
from hpcfit.runs.domain_file import read_domain
from hpcfit.runs.job_files import load_job
from hpcfit.runs.result import load
from hpcfit.runs.simulating import MAX_FRAMES, free_run
from hpcfit.runs.tissues import build_simulation
from hpcfit.tissue.layout import Layout


def run_forecast(directory: Path, frames: int, every: int, out: Path) -> None:
    if not 1 <= every <= frames <= MAX_FRAMES:
        raise InputError(
            f"forecast: need 1 <= --every <= --frames <= {MAX_FRAMES:,} (got {every} and {frames})"
        )
    result, run = load(directory), RunDirectory(directory)
    if "network" in result.summary:
        raise InputError(f"{directory}: this run trained a network, and has nothing to forecast")
    check_output(out)
    if out.resolve() == run.result.resolve():
        raise InputError(f"{out}: that is the fit's own result; choose another --out")
    job, model = load_job(run.job, {}), get_model(result.model)
    if job.recording.path and out.resolve() == Path(job.recording.path).resolve():
        raise InputError(f"{out}: that is the fitted recording; choose another --out")
    start_devices(None)
    params = dict(zip(result.read("parameter"), result.read("parameters").tolist(), strict=True))
    model = with_fibres(model, "fibre_angle" in params) if "D_ani" in params else model
    names = [field.name for field in model.fields]
    pixels, domain = read_domain(run.result, names)
    last, layout = pixels.start + (pixels.frames - 1) * pixels.dt, Layout.create(domain.view.shape)
    simulation = dataclasses.replace(
        build_simulation(
            job,
            domain.view,
            layout,
            job.tissue.ring,
            last,
            pixels.dt,
            model,
            result.summary["stencil"],
        ),
        drive=domain.pacemaker(layout),
        maps={name: layout.scatter(values) for name, values in domain.maps.items()},
    )
    steps, ahead = result.summary["steps_per_frame"], np.arange(every, frames + 1, every)
    with new_recording(out, pixels, last + pixels.dt * ahead, names) as file:
        file.model = model.name
        for rows, states in free_run(simulation, jnp.asarray(domain.state), params, steps, ahead):
            for index, name in enumerate(names):
                for row, values in enumerate(states[:, index], rows.start):
                    file[name][row] = on_pixels(values, domain.view, pixels)
