"""Builds the simulation that a job describes, on a given field of view."""

import dataclasses
import functools
from pathlib import Path
from typing import TypeVar

import numpy as np

from hpcfit.errors import InputError
from hpcfit.models.model import Model
from hpcfit.recordings.readers import as_mask, open_array
from hpcfit.recordings.recording import FieldOfView, Region
from hpcfit.runs.job import Job, StimulusSettings
from hpcfit.solvers.choice import choose_solver
from hpcfit.solvers.simulation import Simulation
from hpcfit.tissue.layout import Layout
from hpcfit.tissue.stimulus import Stimulus

View = TypeVar("View", bound=FieldOfView)
ENDLESS = 2**24


def with_tissue(view: View, job: Job) -> View:
    """Applies the job's mask, and checks that its ring and stimuli suit the view."""
    if job.tissue.ring and len(view.shape) != 1:
        raise InputError(f"tissue.ring: only a cable can be a ring, and this is {view.shape}")
    if job.tissue.mask:
        path = Path(job.tissue.mask)
        mask = as_mask(path, open_array(path).values, view.shape)
        view = dataclasses.replace(view, mask=mask if view.mask is None else mask & view.mask)
    for number, stimulus in enumerate(job.stimulus, 1):
        position = stimulus.centre if stimulus.box is None else stimulus.box
        if position is not None and len(position) != len(view.shape):
            raise InputError(
                f"stimulus[{number}]: give one position for each of {len(view.shape)} axes"
            )
        if not _current(stimulus, view, view.everywhere).any():
            spans = ", ".join(f"{n} {x[0]:g} to {x[-1]:g}" for n, x in view.coordinates.items())
            raise InputError(f"stimulus[{number}]: it reaches no tissue, which spans {spans}")
    return view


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
    tissue = layout.grid(view.spacing, stencil, ring, view.mask)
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
    solver = choose_solver(job.solver.name, model, tissue, job.solver.tolerance)
    return Simulation(model, tissue, solver, dt, stimuli)


def _current(stimulus: StimulusSettings, view: FieldOfView, region: Region) -> np.ndarray:
    axes = np.ix_(*(x[part] for x, part in zip(view.coordinates.values(), region, strict=True)))
    inside = np.ones([x.size for x in axes], bool) if view.mask is None else view.mask[region]
    slack = 1e-4 * min(view.spacing, default=0)  # so that rounding does not decide a cell
    if stimulus.centre and stimulus.radius:
        squares = sum((x - c) ** 2 for x, c in zip(axes, stimulus.centre, strict=True))
        inside = inside & (np.sqrt(squares) <= stimulus.radius + slack)
    for x, (low, high) in zip(axes, stimulus.box or (), strict=False):
        inside = inside & (low - slack <= x) & (x <= high + slack)
    return np.asarray(stimulus.amplitude * inside, np.float32)
