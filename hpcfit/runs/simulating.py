"""Writes the recording that a job describes."""

import math
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.errors import FitError, InputError
from hpcfit.models import get_model
from hpcfit.models.fibres import with_fibres
from hpcfit.models.model import Params
from hpcfit.recordings.particle_files import read_cloud
from hpcfit.recordings.recording import VALUES_A_READ, FieldOfView
from hpcfit.recordings.writer import check_output, new_recording
from hpcfit.runs.devices import start_devices
from hpcfit.runs.inputs import AUTO_MODELS
from hpcfit.runs.job import Job, SimulateSettings
from hpcfit.runs.tissues import build_simulation, check_stimuli, with_mask
from hpcfit.solvers.simulation import Simulation
from hpcfit.tissue.cloud import Face
from hpcfit.tissue.layout import Layout
from hpcfit.tissue.patterns import pattern_at, starting_pattern

MAX_FRAMES = 10**7
MAX_STEPS = 100_000
FRAMES_A_CALL = 64


def run_simulation(job: Job, out: Path, source: str) -> None:
    settings = job.simulate
    if settings is None:
        raise InputError(f"{source}: it has no [simulate] table; see 'hpcfit example spiral'")
    check_output(out)
    view, stencil = (
        with_mask(_view(job, settings, source), job),
        5 if job.tissue.stencil == 5 else 9,
    )
    job = job.model_copy(update={"stimulus": job.stimulus + settings.stimulus})
    check_stimuli(job.stimulus, view)
    seen = _observed_cells(settings, view)
    start_devices(None)
    name = settings.model or job.model.name
    model = get_model(AUTO_MODELS[0] if name == "auto" else name)
    if view.cloud or (view.is_sheet and "D_ani" in settings.parameters):
        model = with_fibres(model, angle=view.is_sheet)
    model.check_names(list(settings.parameters), f"{source}: simulate.parameters")
    params = model.complete(settings.parameters)
    lead_in = math.ceil(settings.spin_up / settings.dt)
    if lead_in > MAX_FRAMES:
        raise InputError(f"{source}: simulate.spin_up is past the limit of {MAX_FRAMES:,} frames")
    layout, start = Layout.create(view.shape), -lead_in * settings.dt
    simulation = build_simulation(
        job, view, layout, job.tissue.ring, start, settings.dt, model, stencil
    )
    try:
        steps = job.solver.steps or simulation.steps_for(params)
    except (ZeroDivisionError, OverflowError):
        steps = MAX_STEPS + 1
    if steps > MAX_STEPS:
        raise InputError(
            f"{source}: a frame would take over {MAX_STEPS:,} steps; check dx, dt and parameters"
        )

    rng = np.random.default_rng(job.seed)
    if view.cloud:
        # A filament along x crosses both free walls and the septum of the built-in ventricles.
        position = view.cloud.position[:, view.cloud.axes]
        fractions = list(((position - position.min(0)) / np.ptp(position, axis=0)).T)
        excited, refractory = pattern_at(settings.start, fractions, rng, settings.rotors)
    else:
        excited, refractory = starting_pattern(settings.start, view.shape, rng, settings.rotors)
    state = simulation.state_from(jnp.float32(0.95 * excited), jnp.float32(refractory), params)
    names = [field.name for field in model.fields][: None if settings.hidden else 1]
    frames = lead_in + np.arange(settings.frames)
    with new_recording(out, view, settings.dt * np.arange(settings.frames), names) as file:
        file.model = model.name
        for rows, states in free_run(simulation, state, params, steps, frames):
            noise = (
                settings.noise * rng.standard_normal(states[:, 0].shape) if settings.noise else 0
            )
            states[:, 0] = np.where(seen, states[:, 0] + noise, np.nan)
            for index, name in enumerate(names):
                file[name][rows] = view.as_stored(states[:, index])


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
    simulation: Simulation, state: Array, params: Params, steps: int, frames: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """The states at `frames`, a few at a time, given the one at frame 0."""
    length = max(1, min(FRAMES_A_CALL, VALUES_A_READ // state.size))
    values = {name: np.float32(value) for name, value in params.items()}
    edges = np.concatenate([[0], frames]).astype(np.int32)
    for first in range(0, len(frames), length):
        count = min(length, len(frames) - first)
        part = np.pad(edges[first : first + count + 1], (0, length - count), "edge")
        state, states = _advance_through(simulation, state, values, np.int32(steps), part)
        if not np.isfinite(states).all():
            raise FitError("the simulation diverged; raise solver.steps, or check the parameters")
        yield slice(first, first + count), np.array(states)[:count]


@jax.jit
def _advance_through(
    simulation: Simulation, state: Array, params: Params, steps: Array, edges: Array
) -> tuple[Array, Array]:
    params = simulation.resolved(params)

    def next_output(state: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        state = jax.lax.fori_loop(
            *span, lambda t, y: simulation.advance(y, params, t, steps), state
        )
        return state, state

    return jax.lax.scan(next_output, state, (edges[:-1], edges[1:]))
