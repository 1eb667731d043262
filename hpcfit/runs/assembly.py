"""From a job and its inputs to a problem on devices, and the stages that solve it."""

import functools

import jax
import numpy as np

from hpcfit.errors import InputError
from hpcfit.estimation import lbfgs
from hpcfit.estimation.adam import Adam
from hpcfit.estimation.polish import ChooseStencil, Polish
from hpcfit.estimation.probing import ARRAYS_A_PROBE
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.refine import Refine
from hpcfit.estimation.replay import Anchor
from hpcfit.estimation.scene import Scene, gradient_arrays
from hpcfit.estimation.search import Search
from hpcfit.estimation.state import Choices, FitState, Members, Stage
from hpcfit.recordings.recording import Recording, Region
from hpcfit.runs.devices import memory_per_device
from hpcfit.runs.inputs import Inputs
from hpcfit.runs.job import DeviceSettings, Job
from hpcfit.runs.mesh_plan import Demand, MeshPlan, plan_mesh
from hpcfit.runs.processes import from_leader
from hpcfit.runs.tissues import build_simulation
from hpcfit.tissue.layout import Layout


def plan_meshes(job: Job, inputs: Inputs, devices: int) -> tuple[MeshPlan, MeshPlan]:
    """For the whole recording, and for the patch on which every member searches."""
    asked = job.devices.memory_gb
    memory = asked * 1e9 if asked else from_leader(memory_per_device)
    members, frames = len(inputs.guesses), inputs.recording.frames
    fields = max(len(space.model.fields) for space in inputs.spaces.values())
    probing = ARRAYS_A_PROBE * max(len(space.free) + 3 for space in inputs.spaces.values())
    if job.fit.method == "adam":
        horizon = max(h.length for h in job.adam.schedule())
        # Each member's state and two moments, and their copy while a batch is stored.
        arrays = gradient_arrays(horizon, fields) + horizon + 6 * fields * members
        side_by_side = members
    else:
        horizon = min(frames, round(4 * inputs.scales.cycle / inputs.recording.dt))
        refining = gradient_arrays(horizon, fields) + horizon + 6 * fields * lbfgs.MEMORY
        arrays = probing if job.fit.refine is False else max(probing, refining)
        side_by_side = 1 if job.ensemble.drop else members
    whole = Demand(inputs.recording.shape, side_by_side, arrays)
    patch, uncut = Demand(inputs.patch.shape, members, probing), DeviceSettings(groups=devices)
    return (
        plan_mesh(whole, job.devices, devices, memory, job.tissue.ring),
        plan_mesh(
            patch,
            uncut if members >= devices else DeviceSettings(),
            devices,
            memory,
            job.tissue.ring,
        ),
    )


def build_problem(job: Job, inputs: Inputs, plans: tuple[MeshPlan, MeshPlan]) -> Problem:
    is_sheet, stencil = len(inputs.recording.shape) == 2, job.tissue.stencil
    stencils = (stencil,) if stencil != "auto" else (9, 5) if is_sheet else (9,)
    whole = _scene(job, inputs.recording, plans[0], job.tissue.ring)
    if job.fit.rim and job.fit.rim > 2 * whole.widest_rim - 1:
        raise InputError(f"fit.rim: {job.fit.rim} cells leave nothing of the view to score")
    same_view = inputs.patch.shape == inputs.recording.shape
    patch = _scene(job, inputs.patch, plans[1], job.tissue.ring and same_view)
    return Problem(
        whole,
        patch,
        inputs.scales,
        inputs.spaces,
        stencils,
        inputs.guesses,
        job.seed,
        job.solver.steps,
    )


def first_state(problem: Problem) -> FitState:
    model, space = next(iter(problem.spaces.items()))
    members = Members.create(len(problem.guesses), len(space.free))
    return FitState(Choices(model, problem.stencils[0]), members)


def build_stages(job: Job, problem: Problem) -> list[Stage]:
    drop, fit = job.ensemble.drop, job.fit
    if fit.method == "adam":
        start = Search(problem, next(iter(problem.spaces)), drop, starts_only=True)
        return [start, Adam(problem, job.adam, drop, fit.rim or 0)]
    return [
        *(Search(problem, model, drop) for model in problem.spaces),
        ChooseStencil(problem),
        Polish(problem, fit.rim, drop),
        Anchor(problem),
        Refine(problem, None if fit.refine == "auto" else fit.refine, fit.refine_iterations),
    ]


def _scene(job: Job, recording: Recording, plan: MeshPlan, ring: bool) -> Scene:
    layout = Layout.create(recording.shape, plan.groups, plan.splits, plan.halo)
    # A wall's faces are true surfaces, and a ring has no edge.
    open_axes = [] if ring else list(range(len(recording.shape)))[-2:]

    def edge_distance(region: Region) -> np.ndarray:
        indices = np.ix_(*(np.arange(part.start, part.stop) for part in region))
        distance = np.full([index.size for index in indices], 2**30, np.int32)
        for axis in open_axes:
            index = indices[axis].astype(np.int32)
            distance = np.minimum(distance, np.minimum(index, recording.shape[axis] - 1 - index))
        return distance

    simulate = functools.partial(
        build_simulation, job, recording, layout, ring, recording.start, recording.dt
    )
    return Scene(
        recording,
        layout,
        functools.cache(simulate),
        layout.place(edge_distance),
        widest_rim=min((recording.shape[axis] // 4 for axis in open_axes), default=0),
        room=plan.room,
        on_cpu=jax.default_backend() == "cpu",
    )
