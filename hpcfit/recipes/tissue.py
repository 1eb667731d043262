"""The geometry and the stimuli that the options describe, on a given field of view."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from hpcfit.errors import InputError
from hpcfit.forcing.stimulus import Stimulus
from hpcfit.geometry.geometry import Geometry
from hpcfit.geometry.view import FieldOfView, Region
from hpcfit.parallel.layout import Layout
from hpcfit.recipes.options import StimulusSettings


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
