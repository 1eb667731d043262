"""Which stages solve a problem.

Checkpoints hold a stage's place in this list. So for the same job and `defaults`, a later release
may only append to it.
"""

import functools

from hpcfit.estimation import plans
from hpcfit.estimation.adam import Adam
from hpcfit.estimation.ladder import Rung, lower_rungs
from hpcfit.estimation.learned import PriorStart
from hpcfit.estimation.polish import ChooseStencil, Polish
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.refine import Refine
from hpcfit.estimation.rehearsal import Rehearse
from hpcfit.estimation.replay import Anchor
from hpcfit.estimation.search import Search, SetAnisotropy
from hpcfit.estimation.state import Stage
from hpcfit.estimation.steady import SteadyWave
from hpcfit.estimation.timekeeping import KeepTime
from hpcfit.estimation.uncertainty import Uncertainty
from hpcfit.estimation.validation import Entrain, Validate
from hpcfit.runs.inputs import Inputs, is_fully_guessed
from hpcfit.runs.job import DeviceSettings, Job
from hpcfit.runs.mesh_plan import Demand, plan_mesh
from hpcfit.runs.scenes import build_scene
from hpcfit.runs.sources import HiddenFoci

USUAL_ANISOTROPY = 3.0
FAINT_NOISE = 0.003  # less does not bias synchronisation


def build_stages(job: Job, inputs: Inputs, problem: Problem) -> list[Stage]:
    fit, scene, iterations = job.fit, problem.whole, job.fit.refine_iterations
    stages = _searching(job, inputs, problem)
    if fit.method == "adam":
        stages.append(
            Adam(problem, job.adam, job.ensemble.drop, fit.rim or 0, job.learned.reproject)
        )
    elif scene.depth and not scene.driven:
        plan = functools.partial(plans.through_the_wall, iterations=iterations)
        stages += [Anchor(problem), Refine(problem, plan, "look through the wall", 20)]
    else:
        stages += _on_the_surface(job, inputs, problem)
    if scene.fitted < scene.recording.frames:
        stages.append(Validate(problem))
        if not scene.driven:
            plan = functools.partial(plans.to_the_last_frame, iterations=iterations)
            stages.append(Refine(problem, plan, "take in the held-back frames"))
    if fit.standard_errors is True or (fit.standard_errors and fit.method != "adam"):
        # Where the model is wrong, errors are only a lower bound, and not worth much time.
        stages.append(
            Uncertainty(problem, max(1, iterations // (2 if scene.is_only_noisy else 12)))
        )
    return stages


def _searching(job: Job, inputs: Inputs, problem: Problem) -> list[Stage]:
    drop, (first, space) = job.ensemble.drop, next(iter(problem.spaces.items()))
    if job.fit.ladder:
        devices = problem.whole.layout.mesh.size
        uncut, memory = DeviceSettings(groups=devices), 2.0**33
        cell, ring = (
            build_scene(
                job,
                inputs,
                rung,
                plan_mesh(Demand(rung.shape, 1, 1), uncut, devices, memory),
                bool(rung.shape),
            )
            for rung in lower_rungs(inputs.patch, problem.scales)
        )
        return [
            Search(problem, first, drop=False, starts_only=True, scene=cell),
            Rung(problem, cell, "fit one cell"),
            Rung(problem, ring, "fit a ring"),
            Rung(problem, problem.patch, "fit the sheet"),
        ]
    # One surface of a wall is a worse guide than a fair guess.
    trusts_the_guess = problem.whole.depth and not problem.whole.driven
    if job.fit.method == "adam" or (
        trusts_the_guess
        and is_fully_guessed(space.model, dict(problem.guesses[0]), job)
        and len(problem.guesses) == 1
    ):
        return [Search(problem, first, drop, starts_only=True)]
    stages: list[Stage] = [Search(problem, model, drop) for model in problem.spaces]
    if inputs.recording.cloud and "D_ani" in space.free and "D_ani" not in problem.guesses[0]:
        source = inputs.source
        ratio = source.guesses[0].anisotropy if isinstance(source, HiddenFoci) else USUAL_ANISOTROPY
        stages.append(SetAnisotropy(problem, ratio, keeps_across=bool(source)))
    return stages


def _is_plain_but_noisy(job: Job, inputs: Inputs, problem: Problem) -> bool:
    """Noise hides a wave that nothing forces, in a uniform tissue that the model can match."""
    scene, scales = problem.whole, problem.scales
    # Between electrodes, the waves' own steepness passes for faint noise.
    is_noisy = scene.is_only_noisy or (scales.noise > FAINT_NOISE and not scales.sparse)
    is_plain = not (inputs.source or job.stimulus or scene.instrument.outliers)
    is_uniform = not (scene.recording.cloud or next(iter(problem.spaces.values())).mapped)
    is_wanted = job.chooses and job.fit.refine is not False and bool(scene.recording.shape)
    return is_wanted and is_noisy and is_plain and is_uniform


def _on_the_surface(job: Job, inputs: Inputs, problem: Problem) -> list[Stage]:
    fit, scene, iterations = job.fit, problem.whole, job.fit.refine_iterations
    stages: list[Stage] = [ChooseStencil(problem), Polish(problem, fit.rim, job.ensemble.drop)]
    if next(iter(problem.spaces.values())).mapped and not scene.driven:
        plan = functools.partial(plans.maps_by_synchronising, iterations=iterations)
        stages += [Anchor(problem), Refine(problem, plan, "map the parameters", 3)]
    if inputs.source and not scene.driven:
        stages.append(Entrain(problem))
    stages.append(Anchor(problem))
    if problem.prior and not scene.driven:
        stages.append(PriorStart(problem))
    if _is_plain_but_noisy(job, inputs, problem):
        stages += [SteadyWave(problem), Rehearse(problem)]
    wanted = None if fit.refine == "auto" else fit.refine
    plan = functools.partial(
        plans.free_run, wanted=wanted, iterations=iterations, plain=not job.chooses
    )
    stages.append(Refine(problem, plan))
    is_filmed = inputs.observed.is_camera and job.chooses and scene.recording.is_sheet
    if is_filmed and not (inputs.source or job.stimulus) and fit.refine is not False:
        plan = functools.partial(plans.after_retiming, iterations=iterations)
        stages += [KeepTime(problem), Refine(problem, plan, "refit the state", 0.2)]
    return stages
