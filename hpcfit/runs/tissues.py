"""Builds the simulation that a job describes, on a given field of view."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from hpcfit.errors import InputError
from hpcfit.models.model import Model
from hpcfit.recordings.readers import as_mask, open_array
from hpcfit.recordings.readers.images import read_image
from hpcfit.recordings.recording import FieldOfView, Region
from hpcfit.runs.job import Job, StimulusSettings
from hpcfit.solvers.choice import choose_neighbour_kernel, choose_solver
from hpcfit.solvers.simulation import Simulation
from hpcfit.solvers.solver import Solver
from hpcfit.solvers.strang import Strang
from hpcfit.tissue.layout import Layout
from hpcfit.tissue.stimulus import Stimulus
from hpcfit.tissue.tissue import Tissue

View = TypeVar("View", bound=FieldOfView)
ENDLESS = 2**24


def with_mask(view: View, job: Job) -> View:
    """Also checks that the job's ring suits the view."""
    if job.tissue.ring and (len(view.shape) != 1 or view.cloud):
        raise InputError(f"tissue.ring: only a cable can be a ring, and this is {view.shape}")
    if not job.tissue.mask:
        return view
    if view.cloud:
        raise InputError("tissue.mask: particles take no mask")
    path = Path(job.tissue.mask)
    is_image = path.suffix.lower() in (".png", ".bmp")
    mask = as_mask(path, read_image(path) if is_image else open_array(path).values, view.shape)
    return dataclasses.replace(view, mask=mask if view.mask is None else mask & view.mask)


def check_stimuli(stimuli: Sequence[StimulusSettings], view: FieldOfView) -> None:
    axes = view.positions(view.everywhere)
    for number, stimulus in enumerate(stimuli, 1):
        position = stimulus.centre if stimulus.box is None else stimulus.box
        if position is not None and len(position) != len(axes):
            raise InputError(f"stimulus[{number}]: give one position for each of {len(axes)} axes")
        if not _current(stimulus, view, view.everywhere).any():
            named = zip("xyz" if view.cloud else view.coordinates, axes, strict=True)
            spans = ", ".join(f"{name} {x.min():g} to {x.max():g}" for name, x in named)
            raise InputError(f"stimulus[{number}]: it reaches no tissue, which spans {spans}")


def build_simulation(
    job: Job,
    view: FieldOfView,
    layout: Layout,
    ring: bool,
    start: float,
    dt: float,
    model: Model,
    stencil: int,
) -> Simulation:
    tissue: Tissue
    solver: Solver
    if view.cloud:
        from hpcfit.tissue.particles import Particles  # SciPy's solvers would slow every start

        kernel = choose_neighbour_kernel(job.solver.name, model)
        tissue, solver = Particles.create(view.cloud, layout, kernel, view.offsets), Strang()
    else:
        tissue = layout.grid(view.spacing, stencil, ring, view.mask, view.offsets)
        solver = choose_solver(job.solver.name, model, tissue, job.solver.tolerance)
    stimuli = tuple(
        Stimulus(
            layout.place(functools.partial(_current, s, view)),
            s.start - start,  # times stay small, as they are float32 on the device
            s.duration,
            period=s.period or s.duration,
            count=s.count or (ENDLESS if s.period else 1),
        )
        for s in job.stimulus
    )
    return Simulation(model, tissue, solver, dt, stimuli)


def _current(stimulus: StimulusSettings, view: FieldOfView, region: Region) -> np.ndarray:
    axes = view.positions(region)
    shape = [part.stop - part.start for part in region]
    inside = np.ones(shape, bool) if view.mask is None else view.mask[region]
    slack = 1e-4 * min(view.spacing, default=0)  # so that rounding does not decide a cell
    if stimulus.centre and stimulus.radius:
        squares = sum((x - c) ** 2 for x, c in zip(axes, stimulus.centre, strict=False))
        inside = inside & (np.sqrt(squares) <= stimulus.radius + slack)
    for x, (low, high) in zip(axes, stimulus.box or (), strict=False):
        inside = inside & (low - slack <= x) & (x <= high + slack)
    return np.asarray(stimulus.amplitude * inside, np.float32)
