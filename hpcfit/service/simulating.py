"""Writes the recording that a job describes."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.errors import FitError, InputError
from hpcfit.forcing.forcing import Forcing
from hpcfit.geometry.cloud import Face
from hpcfit.geometry.patterns import pattern_at, starting_pattern
from hpcfit.geometry.view import FieldOfView
from hpcfit.io.cell_models.reading import named_model
from hpcfit.io.particle_files import read_cloud
from hpcfit.io.writer import check_output, new_recording
from hpcfit.measurements.recording import VALUES_A_READ
from hpcfit.models.ionic import IonicModel, height_of
from hpcfit.models.parameters import Params, check_names, completed
from hpcfit.parallel.devices import start_devices
from hpcfit.parallel.layout import Layout
from hpcfit.recipes.candidates import AUTO_MODELS
from hpcfit.recipes.sites import check_sites
from hpcfit.recipes.tissue import geometry_of, stimuli_of, with_amplitudes
from hpcfit.service.jobs.job import Job, SimulateSettings
from hpcfit.service.reading import with_mask
from hpcfit.solvers.simulation import MAX_STEPS, Simulation, Times, rollout, steps_for

MAX_FRAMES = 10**7
FRAMES_A_CALL = 64


def run_simulation(job: Job, out: Path, source: str) -> None:
    settings = job.simulate
    if settings is None:
        raise InputError(f"{source}: it has no [simulate] table; see 'hpcfit example spiral'")
    check_output(out)
    view, stimuli = with_mask(_view(job, settings, source), job), job.stimulus + settings.stimulus
    check_sites("stimulus", stimuli, view)
    seen, lead_in = _observed_cells(settings, view), math.ceil(settings.spin_up / settings.dt)
    if lead_in > MAX_FRAMES:
        raise InputError(f"{source}: simulate.spin_up is past the limit of {MAX_FRAMES:,} frames")
    start_devices(None)
    name, layout = settings.model or job.model.name, Layout.create(view.shape)
    geometry = geometry_of(view, layout, 5 if job.tissue.stencil == 5 else 9, job.tissue.ring)
    model = named_model(AUTO_MODELS[0] if name == "auto" else name)
    simulation = Simulation(model, geometry, job.solver.name, job.solver.tolerance)
    if isinstance(model, IonicModel):
        view = dataclasses.replace(view, units={"time": "ms", "length": "mm"})
    declared = (
        *model.parameters,
        *geometry.conductivity_parameters(model) * ("D_ani" in settings.parameters),
    )
    check_names(declared, settings.parameters, f"{source}: simulate.parameters", model.name)
    params = completed(declared, settings.parameters)
    if negative := [p.name for p in declared if params[p.name] < 0 and not p.unit]:
        raise InputError(f"{source}: simulate: parameters.{negative[0]} should not be negative")
    try:
        steps = job.solver.steps or checked_steps(simulation, params, settings.dt)
        stimuli = with_amplitudes(stimuli, model, params, view)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None

    rng = np.random.default_rng(job.seed)
    if view.cloud:
        # A filament along x crosses both free walls and the septum of the built-in ventricles.
        position = view.cloud.position[:, view.cloud.axes]
        fractions = list(((position - position.min(0)) / np.ptp(position, axis=0)).T)
        excited, refractory = pattern_at(settings.start, fractions, rng, settings.rotors)
    else:
        excited, refractory = starting_pattern(settings.start, view.shape, rng, settings.rotors)
    v = model.fields[0].rest + 0.95 * height_of(model) * excited
    state = model.state(jnp.float32(v), jnp.float32(refractory), params)
    names = [field.name for field in model.fields][: None if settings.hidden else 1]
    forcing = stimuli_of(stimuli, view, layout, -lead_in * settings.dt)
    frames = range(lead_in, lead_in + settings.frames)
    with new_recording(out, view, settings.dt * np.arange(settings.frames), names) as file:
        file.model = model.name
        if isinstance(model, IonicModel):
            file["v"].units = "mV"
        for rows, states in free_run(
            simulation, params, state, forcing, settings.dt, steps, frames
        ):
            noise = (
                settings.noise * rng.standard_normal(states[:, 0].shape) if settings.noise else 0
            )
            states[:, 0] = np.where(seen, states[:, 0] + noise, np.nan)
            for index, name in enumerate(names):
                file[name][rows] = view.as_stored(states[:, index])


def checked_steps(simulation: Simulation, params: Params, dt: float) -> int:
    try:
        with np.errstate(all="ignore"):
            steps = steps_for(simulation, params, dt)
    except (ZeroDivisionError, OverflowError, ValueError):
        steps = MAX_STEPS + 1
    if steps > MAX_STEPS:
        raise InputError(
            f"a frame would take over {MAX_STEPS:,} steps; check dx, dt and parameters"
        )
    return steps


def _view(job: Job, settings: SimulateSettings, source: str) -> FieldOfView:
    if job.tissue.particles:
        return FieldOfView.of_cloud(read_cloud(Path(job.tissue.particles)))
    if settings.dx is None:
        raise InputError(f"{source}: simulate.dx: this key is needed")
    axes = len(settings.shape)
    return FieldOfView(shape=settings.shape, spacing=(settings.dx,) * axes, origin=(0.0,) * axes)


def _observed_cells(settings: SimulateSettings, view: FieldOfView) -> np.ndarray:
    choices = ("all", "epicardium") if view.cloud else ("all", "electrodes", "surfaces")
    if settings.observe not in choices:
        raise InputError(f"simulate.observe: on this tissue, choose from {', '.join(choices)}")
    if view.cloud:
        return (view.cloud.face == Face.EPICARDIUM) | (settings.observe == "all")
    seen, gap = np.full(settings.shape, settings.observe == "all"), settings.electrode_spacing
    if settings.observe == "electrodes":
        seen[(slice(gap // 2, None, gap),) * len(settings.shape)] = True
    if settings.observe == "surfaces":
        seen[[0, -1]] = True
    return seen


def free_run(
    simulation: Simulation,
    params: Params,
    state: Array,
    forcing: Sequence[Forcing],
    dt: float,
    steps: int,
    frames: range,
    begin: int = 0,
) -> Iterator[tuple[slice, np.ndarray]]:
    """The states at `frames`, a few at a time and with their rows, given the one at `begin`."""
    count = frames[-1] + 1 - begin
    calls = math.ceil(count / max(1, min(FRAMES_A_CALL, VALUES_A_READ // state.size)))
    length, row = math.ceil(count / calls), 0
    params = {name: np.asarray(value, np.float32) for name, value in params.items()}
    for first in range(begin, frames[-1] + 1, length):
        state, states = _frames(simulation, params, state, forcing, steps, first, dt, length)
        kept = np.asarray(states)[[n for n in range(length) if first + n in frames]]
        if not np.isfinite(kept).all():
            raise FitError("the simulation diverged; raise solver.steps, or check the parameters")
        if len(kept):
            yield slice(row, row := row + len(kept)), kept


@functools.partial(jax.jit, static_argnums=(6, 7))
def _frames(
    simulation: Simulation,
    params: Params,
    state: Array,
    forcing: Sequence[Forcing],
    steps: Array,
    first: Array,
    dt: float,
    length: int,
) -> tuple[Array, Array]:
    times = Times(dt, length, steps, first)
    return rollout(
        simulation,
        params,
        state,
        times,
        forcing=forcing,
        output=lambda x: x.before,
        for_gradient=False,
    )
