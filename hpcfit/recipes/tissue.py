"""The geometry and the stimuli that the options describe, on a given field of view."""

import functools
import logging
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hpcfit.errors import InputError
from hpcfit.forcing.stimulus import Stimulus
from hpcfit.geometry.geometry import Geometry
from hpcfit.geometry.grid import Grid
from hpcfit.geometry.view import FieldOfView, Region
from hpcfit.models.ionic import height_of
from hpcfit.models.model import Model
from hpcfit.models.parameters import Params
from hpcfit.parallel.layout import Layout
from hpcfit.protocols.threshold import threshold
from hpcfit.recipes.options import Site, StimulusSettings
from hpcfit.recipes.sites import cells_of
from hpcfit.solvers.simulation import Simulation

LOAD = 32  # cells round a stimulus; a front is far narrower

log = logging.getLogger(__name__)


def geometry_of(view: FieldOfView, layout: Layout, stencil: int, ring: bool) -> Geometry:
    if not view.cloud:
        return layout.grid(view.spacing, stencil, ring, view.mask, view.offsets)
    from hpcfit.geometry.particles import Particles  # SciPy's solvers would slow every start

    def place(values: np.ndarray) -> jax.Array:
        sharding = layout.sharding(values.ndim - 1)
        return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])

    return Particles.create(view.cloud, layout.splits[0], place, view.offsets)


def stimuli_of(
    stimuli: Sequence[StimulusSettings], view: FieldOfView, layout: Layout, start: float
) -> tuple[Stimulus, ...]:
    """On a clock that reads 0 at `start`, as times are float32 on the devices."""
    currents = (layout.place(functools.partial(_current, each, view)) for each in stimuli)
    pairs = zip(currents, stimuli, strict=True)
    return tuple(Stimulus(x, s.start - start, s.duration, s.period, s.count) for x, s in pairs)


def with_amplitudes(
    stimuli: Sequence[StimulusSettings], model: Model, params: Params, view: FieldOfView
) -> tuple[StimulusSettings, ...]:
    """Any that has none gets twice the threshold of the resting tissue."""
    found: dict[Any, float] = {}
    completed = []
    for number, each in enumerate(stimuli, 1):
        key = each.centre, each.radius, each.box, each.duration
        if each.amplitude is None and key not in found:
            try:
                found[key] = 2 * threshold(*_around(each, model, params, view), each.duration)
            except InputError as error:
                raise InputError(f"stimulus[{number}]: {error}") from None
            log.info("stimulus[%d]: twice the threshold is %.4g", number, found[key])
        amplitude = found[key] if each.amplitude is None else each.amplitude
        completed.append(each.model_copy(update={"amplitude": amplitude}))
    return tuple(completed)


def per_height(stimuli: Sequence[StimulusSettings], model: Model) -> tuple[StimulusSettings, ...]:
    """A job gives a model file its currents in mV/ms, and a fit counts in wave heights."""
    return tuple(
        x.model_copy(update={"amplitude": x.amplitude and x.amplitude / height_of(model)})
        for x in stimuli
    )


def _around(
    site: Site, model: Model, params: Params, view: FieldOfView
) -> tuple[Simulation, Params, np.ndarray]:
    """As much of the tissue as draws current from the site, with its parameters and the site."""
    cells = cells_of(site, view, view.everywhere)
    if view.cloud:
        from hpcfit.geometry.particles import Particles

        return Simulation(model, Particles.create(view.cloud)), params, cells
    near = tuple(
        slice(max(x.min() - LOAD, 0), x.max() + LOAD + 1) for x in np.nonzero(np.atleast_1d(cells))
    )[: cells.ndim]
    grid = Grid(cells[near].shape, view.spacing, None if view.mask is None else view.mask[near])
    local = {name: x[near] if np.ndim(x) else x for name, x in params.items()}
    return Simulation(model, grid), local, np.asarray(cells[near])


def _current(stimulus: StimulusSettings, view: FieldOfView, region: Region) -> np.ndarray:
    assert stimulus.amplitude is not None
    return np.asarray(stimulus.amplitude * cells_of(stimulus, view, region), np.float32)
