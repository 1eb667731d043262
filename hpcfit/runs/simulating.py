"""Free runs written to a file: a job's simulation, or a fitted model's forecast."""

import math
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.errors import FitError, InputError
from hpcfit.models import get_model
from hpcfit.models.model import Params
from hpcfit.recordings.readers import open_recording
from hpcfit.recordings.recording import VALUES_A_READ, FieldOfView
from hpcfit.recordings.writer import new_recording
from hpcfit.runs.devices import start_devices
from hpcfit.runs.directory import RunDirectory
from hpcfit.runs.inputs import AUTO_MODELS
from hpcfit.runs.job import Job, SimulateSettings
from hpcfit.runs.job_files import load_job
from hpcfit.runs.result import load
from hpcfit.runs.tissues import build_simulation, with_tissue
from hpcfit.solvers.simulation import Simulation
from hpcfit.tissue.layout import Layout
from hpcfit.tissue.patterns import starting_pattern

MAX_FRAMES = 10**7
MAX_STEPS = 100_000
FRAMES_A_CALL = 64


def run_simulation(job: Job, out: Path, source: str) -> None:
    settings = job.simulate
    if settings is None:
        raise InputError(f"{source}: it has no [simulate] table; see 'hpcfit example spiral'")
    _check_output(out)
    start_devices(None)
    model = get_model(AUTO_MODELS[0] if job.model.name == "auto" else job.model.name)
    model.check_names(list(settings.parameters), f"{source}: simulate.parameters")
    params, axes = model.complete(settings.parameters), len(settings.shape)
    view = FieldOfView(shape=settings.shape, spacing=(settings.dx,) * axes, origin=(0.0,) * axes)
    view, stencil = with_tissue(view, job), 5 if job.tissue.stencil == 5 else 9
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
    excited, refractory = starting_pattern(settings.start, view.shape, rng, settings.rotors)
    state = simulation.state_from(jnp.float32(0.95 * excited), jnp.float32(refractory), params)
    names = [field.name for field in model.fields][: None if settings.hidden else 1]
    frames = lead_in + np.arange(settings.frames)
    seen = _observed_cells(settings)
    with new_recording(out, view, settings.dt * np.arange(settings.frames), names) as file:
        file.model = model.name
        for rows, states in _free_run(simulation, state, params, steps, frames):
            noise = (
                settings.noise * rng.standard_normal(states[:, 0].shape) if settings.noise else 0
            )
            states[:, 0] = np.where(seen, states[:, 0] + noise, np.nan)
            for index, name in enumerate(names):
                file[name][rows] = view.blank_outside(states[:, index])


def run_forecast(directory: Path, frames: int, every: int, out: Path) -> None:
    if not 1 <= every <= frames <= MAX_FRAMES:
        raise InputError(
            f"forecast: need 1 <= --every <= --frames <= {MAX_FRAMES:,} (got {every} and {frames})"
        )
    result, run = load(directory), RunDirectory(directory)
    _check_output(out)
    if out.resolve() == run.result.resolve():
        raise InputError(f"{out}: that is the fit's own result; choose another --out")
    start_devices(None)
    job, model, fitted = (
        load_job(run.job, {}),
        get_model(result.model),
        open_recording(run.result, "v"),
    )
    if job.recording.path and out.resolve() == Path(job.recording.path).resolve():
        raise InputError(f"{out}: that is the fitted recording; choose another --out")
    names = [field.name for field in model.fields]
    state = np.nan_to_num(np.stack([result.read(f"{name}_last") for name in names]))
    last = fitted.start + (fitted.frames - 1) * fitted.dt
    layout, stencil = Layout.create(fitted.shape), result.summary["stencil"]
    simulation = build_simulation(
        job, fitted, layout, job.tissue.ring, last, fitted.dt, model, stencil
    )
    params, steps = model.complete(result.parameters), result.summary["steps_per_frame"]
    ahead = np.arange(every, frames + 1, every)
    with new_recording(out, fitted, last + fitted.dt * ahead, names) as file:
        file.model = model.name
        for rows, states in _free_run(simulation, jnp.asarray(state), params, steps, ahead):
            for index, name in enumerate(names):
                file[name][rows] = fitted.blank_outside(states[:, index])


def _check_output(out: Path) -> None:
    if out.is_dir() or out.suffix.lower() not in (".nc", ".nc4"):
        raise InputError(f"{out}: --out should name a .nc file")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot write here: {error.strerror}") from None


def _observed_cells(settings: SimulateSettings) -> np.ndarray:
    seen, gap = np.full(settings.shape, settings.observe == "all"), settings.electrode_spacing
    if settings.observe == "electrodes":
        seen[(slice(gap // 2, None, gap),) * len(settings.shape)] = True
    if settings.observe == "surfaces":
        seen[[0, -1]] = True
    return seen


def _free_run(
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
    def next_output(state: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        state = jax.lax.fori_loop(
            *span, lambda t, y: simulation.advance(y, params, t, steps), state
        )
        return state, state

    return jax.lax.scan(next_output, state, (edges[:-1], edges[1:]))
