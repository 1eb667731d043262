"""From a job and its inputs to a problem on devices."""

from hpcfit.errors import InputError
from hpcfit.estimation import lbfgs
from hpcfit.estimation.losses import Perception
from hpcfit.estimation.probing import ARRAYS_A_PROBE
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.scene import gradient_arrays
from hpcfit.estimation.state import Choices, FitState, Members
from hpcfit.priors.scaling import network_shape
from hpcfit.priors.weight_files import load_network
from hpcfit.runs.devices import memory_per_device
from hpcfit.runs.inputs import Inputs
from hpcfit.runs.job import DeviceSettings, Job
from hpcfit.runs.mesh_plan import Demand, MeshPlan, plan_mesh
from hpcfit.runs.processes import from_leader
from hpcfit.runs.scenes import build_scene

TABLE_ARRAYS = 200  # a particle's neighbours and their weights


def plan_meshes(job: Job, inputs: Inputs, devices: int) -> tuple[MeshPlan, MeshPlan]:
    """For the whole recording, and for the patch on which every member searches."""
    asked, recording = job.devices.memory_gb, inputs.recording
    memory = asked * 1e9 if asked else from_leader(memory_per_device)
    members, tables = len(inputs.guesses), TABLE_ARRAYS * bool(recording.cloud)
    fields = max(len(space.model.fields) for space in inputs.spaces.values())
    probing = ARRAYS_A_PROBE * max(len(space.free) + 3 for space in inputs.spaces.values())
    if job.fit.method == "adam":
        horizon = max(h.length for h in job.adam.schedule())
        # Each member's state and two moments, and their copy while a batch is stored.
        arrays = gradient_arrays(horizon, fields) + horizon + 6 * fields * members
        side_by_side = members
    else:
        horizon = min(recording.frames, round(4 * inputs.observed.scales.cycle / recording.dt))
        refining = gradient_arrays(horizon, fields) + horizon + 5 * (fields + 1) * lbfgs.LONG_MEMORY
        arrays = probing if job.fit.refine is False else max(probing, refining)
        side_by_side = 1 if job.ensemble.drop else members
    settings, uncut = job.devices, DeviceSettings(groups=devices)
    splittable = inputs.is_splittable and not (job.learned.prior or job.learned.perceptual)
    if not splittable:
        if max(settings.split or (1,)) > 1 or settings.groups not in (None, devices):
            raise InputError(
                "devices.split: a grid with fibres, fields, margins, off-grid points or a learned "
                "part cannot be split; its members still share out the devices"
            )
        settings = uncut
    whole = Demand(recording.shape, side_by_side, arrays + tables)
    plan = plan_mesh(whole, settings, devices, memory, job.tissue.ring)
    if inputs.patch is recording:
        return plan, plan
    patch = Demand(inputs.patch.shape, members, probing)
    settings = uncut if members >= devices or not splittable else DeviceSettings()
    return plan, plan_mesh(patch, settings, devices, memory, job.tissue.ring)


def build_problem(job: Job, inputs: Inputs, plans: tuple[MeshPlan, MeshPlan]) -> Problem:
    recording, stencil, learned = inputs.recording, job.tissue.stencil, job.learned
    undecided = recording.is_sheet and not (inputs.observed.scales.noisy and job.chooses)
    stencils = (stencil,) if stencil != "auto" else (9, 5) if undecided else (9,)
    whole = patch = build_scene(job, inputs, recording, plans[0], job.tissue.ring)
    if job.fit.rim and job.fit.rim > 2 * whole.widest_rim - 1:
        raise InputError(f"fit.rim: {job.fit.rim} cells leave nothing of the view to score")
    if inputs.patch is not recording:
        is_ring = job.tissue.ring and inputs.patch.shape == recording.shape
        patch = build_scene(job, inputs, inputs.patch, plans[1], is_ring)
    scales = inputs.observed.scales
    problem = Problem(
        whole, patch, scales, inputs.spaces, stencils, inputs.guesses, job.seed, job.solver.steps
    )
    if learned.prior:
        problem.prior = load_network("prior", learned.prior_weights)
    if learned.perceptual:
        encoder = load_network("encoder", learned.encoder_weights)
        problem.perception = Perception(encoder, network_shape(recording.shape, problem.band))
        problem.perceptual = learned.perceptual
    return problem


def first_state(problem: Problem) -> FitState:
    model, space = next(iter(problem.spaces.items()))
    members = Members.create(len(problem.guesses), len(space.free))
    return FitState(Choices(model, problem.stencils[0]), members)
