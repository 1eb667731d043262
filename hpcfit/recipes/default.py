"""The recipe: which stages solve a problem. A run stores their names, which must never change."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.replay import forecast_held_back
from hpcfit.inference.sensitivity import calibrate
from hpcfit.inference.stage import Once, Stage
from hpcfit.inference.stages.adam import Adam
from hpcfit.inference.stages.adam_epochs import AdamLoss
from hpcfit.inference.stages.bootstrap import Bootstrap
from hpcfit.inference.stages.restarts import Restarts
from hpcfit.inference.stages.steady import SteadyWave
from hpcfit.inference.stages.uncertainty import Uncertainty
from hpcfit.priors.projection import EncodedDistance, Projection
from hpcfit.priors.scaling import network_shape
from hpcfit.recipes import choices, refinement, tuning
from hpcfit.recipes.counting import counting
from hpcfit.recipes.electrodes import BetweenElectrodes
from hpcfit.recipes.filter_choices import is_filtered
from hpcfit.recipes.filtering import filter_stages
from hpcfit.recipes.filters import Filters
from hpcfit.recipes.inputs import is_fully_guessed
from hpcfit.recipes.kit import Kit, Stages
from hpcfit.recipes.ladder import lower_rungs
from hpcfit.recipes.setup import Setup
from hpcfit.recipes.sources import HiddenFoci
from hpcfit.recipes.wall import RESTARTS, Wall
from hpcfit.recipes.wall_phases import WallPhases

if TYPE_CHECKING:
    from hpcfit.priors.diffusion import Prior
    from hpcfit.priors.encoder import Encoder
    from hpcfit.priors.phase_prior import PhasePrior


def recipe(
    setup: Setup,
    prior: "Prior | None" = None,
    encoder: "Encoder | None" = None,
    phase_prior: "PhasePrior | None" = None,
) -> Stages:
    options, survey = setup.inputs.options, setup.inputs.survey
    band = survey.scales.wavelength / min(survey.recording.spacing, default=1.0)
    kit = Kit(
        setup,
        Projection(prior, setup.whole, band, options.seed, options.learned.reproject)
        if prior
        else None,
        EncodedDistance(encoder, network_shape(survey.recording.shape, band)) if encoder else None,
    )
    stages = _ladder(kit) if options.fit.ladder else _search(kit)
    if options.fit.method == "adam":
        return [*stages, _adam(kit), *assess(kit)]
    if phase_prior:
        return [*stages, *_between_electrodes(kit, phase_prior), *assess(kit)]
    models = list(setup.inputs.models)
    return [*stages, *from_a_basin(kit, choice=models if len(models) > 1 else [])]


def from_a_basin(kit: Kit, choice: list[str]) -> Stages:
    """All that follows a search. The filter may still turn to another model of the `choice`."""
    if kit.setup.inputs.survey.depth and kit.setup.whole.experiment.nudging:
        return [*_through_the_wall(kit), *assess(kit)]
    if kit.setup.inputs.suits_the_filter:
        return _filter_or_nudge(kit, choice)
    return [*_polish(kit), *free_run(kit), *assess(kit)]


def is_nudged(stage: Stage[Any], estimate: Estimate) -> bool:
    return not is_filtered(estimate) and stage.is_wanted(estimate)


def _filter_or_nudge(kit: Kit, choice: list[str]) -> Stages:
    """Nudging goes on wherever the filter does not take over. It comes first if it may be exact."""
    setup, inputs = kit.setup, kit.setup.inputs
    may_be_exact = not (
        setup.is_noisy or inputs.is_filmed or inputs.survey.electrode_gap > tuning.NUDGED_GAP
    )
    first, otherwise = (_polish(kit), []) if may_be_exact else ([], _polish(kit))
    if inputs.options.fit.rim and not may_be_exact:
        first = [kit.once("set the rim", choices.choose_rim)]
    searches = [kit.search(model, setup.patch) for model in choice]

    def has_taken_over(model: str, estimate: Estimate) -> bool:
        return estimate.model == model and (model == inputs.reserve or bool(estimate.set_aside))

    if may_be_exact:  # the polish that came first may have been another model's
        otherwise = [
            dataclasses.replace(
                kit.polish(f"polish ({model})", tuning.fine_descent(setup, setup.whole, None)),
                is_wanted=functools.partial(has_taken_over, model),
            )
            for model in choice
        ]

    return [
        *first,
        *(
            dataclasses.replace(stage, fallback=stage.fallback or "filter" * may_be_exact)
            for stage in filter_stages(Filters(setup), may_be_exact, searches)
        ),
        *(
            dataclasses.replace(
                stage,
                fallback="" if may_be_exact else "nudging",
                is_wanted=functools.partial(is_nudged, stage),
            )
            for stage in [*otherwise, *free_run(kit), *assess(kit)]
        ),
    ]


def _through_the_wall(kit: Kit) -> Stages:
    wall, fit = Wall(kit.setup), kit.setup.inputs.options.fit
    stages: Stages = [
        *[kit.once("choose the rim", choices.choose_rim)] * bool(fit.rim),
        kit.once("recover the state", choices.find_state),
    ]
    scrambled = Restarts(
        name="restart the inside",
        cost=7,
        is_wanted=lambda estimate: estimate.uncertainty is None,
        problem_of=kit.setup.whole,
        prepare=wall.scramble,
        stages=[[kit.refine("restart", lambda *_: wall.restart_windows())]] * RESTARTS,
        compared=wall.last_window,
    )
    restarts: Stages = [scrambled]
    if wall.has_phases:
        phases = WallPhases(wall)
        last = kit.refine("restart", lambda *_: [phases.restart_window])
        with_rotors = dataclasses.replace(
            scrambled,
            name="restart with hidden rotors",
            counts=phases.is_a_fair_restart,
            prepare=phases.prepare_restart,
            stages=[[*phases.restart(number), last] for number in range(RESTARTS)],
        )
        anew = kit.once("give up the phases", choices.find_state)
        stages += phases.stages()
        stages.append(
            dataclasses.replace(anew, fallback="short windows", is_wanted=phases.have_failed)
        )
        restarts.insert(0, phases.if_a_rotor_can_hide(with_rotors))
    stages.append(kit.refine("look through the wall", lambda _, x: wall.windows(x.anchor), cost=20))
    return stages + restarts * bool(fit.standard_errors)


def _between_electrodes(kit: Kit, prior: "PhasePrior") -> Stages:
    plan = BetweenElectrodes(kit.setup)
    return [
        plan.proposing(
            "try the prior's states", prior, kit.refine("trial", lambda *_: plan.trial_windows())
        ),
        kit.refine("fit between the electrodes", lambda *_: plan.last_windows(), cost=4),
    ]


def assess(kit: Kit) -> Stages:
    """The forecast of any held-back frames, and the standard errors."""
    setup, options, experiment = kit.setup, kit.setup.inputs.options, kit.setup.whole.experiment
    stages: Stages = []
    if experiment.fitted < experiment.frames:
        stages.append(
            kit.once(
                "forecast the held-back frames", lambda s, e: forecast_held_back(s.whole(e), e)
            )
        )
        plan = refinement.to_the_last_frame if experiment.nudging else refinement.with_the_last_beat
        stages.append(kit.refine("take in the held-back frames", plan))
    wanted = options.fit.standard_errors
    if wanted is True or (wanted and options.fit.method != "adam"):
        stages.append(
            Uncertainty(
                name="standard errors",
                cost=0.3,
                problem_of=setup.whole,
                window_of=functools.partial(refinement.for_standard_errors, setup),
                response=tuning.RESPONSE,
                largest=tuning.LARGEST_DIFFERENCE,
                prior_deviation=tuning.prior_deviation(setup),
            )
        )
    return stages


def _search(kit: Kit) -> Stages:
    inputs, patch = kit.setup.inputs, kit.setup.patch
    # One surface of a wall is a worse guide than a fair guess, and so are a few electrodes.
    is_hidden = (inputs.survey.depth and not inputs.driven) or inputs.options.learned.phase_prior
    is_guessed = len(inputs.guesses) == 1 and is_fully_guessed(
        inputs.space.declared, inputs.guesses[0], inputs.options
    )
    if inputs.options.fit.method == "adam" or (is_hidden and is_guessed):
        return [kit.search(next(iter(inputs.models)), patch, starts_only=True)]
    stages: Stages = [kit.search(model, patch) for model in inputs.searched]
    if inputs.recording.cloud and "D_ani" in inputs.space.free and "D_ani" not in inputs.guesses[0]:
        stages.append(kit.once("start the anisotropy", choices.start_anisotropy))
    return stages


def _ladder(kit: Kit) -> Stages:
    setup = kit.setup
    cell, ring = map(setup.small, lower_rungs(setup.inputs.patch, setup.inputs.survey.scales))
    rungs = {"fit one cell": cell, "fit a ring": ring, "fit the sheet": setup.patch}
    return [
        kit.search(next(iter(setup.inputs.models)), cell, starts_only=True),
        *(
            kit.polish(name, tuning.coarse_descent(setup, x, x.safe_rim))
            for name, x in rungs.items()
        ),
    ]


def _adam(kit: Kit) -> Adam:
    setup, options, survey = kit.setup, kit.setup.inputs.options, kit.setup.inputs.survey
    loss = AdamLoss(
        settings=options.adam,
        cell=min(survey.recording.spacing, default=1.0),
        stretch=max(1.0, survey.scales.duration / survey.recording.dt / 4),  # makes the loop round
        leeway=tuning.LEEWAY * bool(options.adam.loss.range),
        perception=kit.perception,
        perceptual=options.learned.perceptual,
    )
    return Adam(
        name="adam",
        cost=100,
        problem_of=setup.whole,
        loss=loss,
        supervision=tuning.supervision(setup),
        selection=tuning.selection(setup),
        seed=options.seed,
        rim=options.fit.rim or 0,
        project=kit.projection.of_members if kit.projection else None,
    )


def _polish(kit: Kit) -> Stages:
    """From the right basin to the parameters: first on the patch, and then on the whole."""
    setup, patch, whole = kit.setup, kit.setup.patch, kit.setup.whole
    is_heart = bool(whole.recording.cloud)
    if setup.inputs.is_a_paced_trace:
        return [kit.polish("fit the durations", tuning.duration_descent(setup), most=1)]
    if setup.inputs.path and setup.inputs.is_filmed:  # real tissue, whose shape no model has
        return [
            kit.polish("fit the durations", tuning.duration_descent(setup), most=1),
            kit.once("leave the path", choices.leave_the_path),
            kit.polish("fit the conduction", tuning.conduction_descent(setup)),
        ]
    most = 3 if patch.experiment.nudging and not is_heart else 1  # elsewhere each is dear
    stages: Stages = [kit.once("choose the stencil", choices.choose_stencil)] * (
        len(setup.stencils) > 1
    )
    stages.append(
        kit.polish("polish on a patch", tuning.fine_descent(setup, patch, patch.safe_rim), most)
    )
    if setup.inputs.path:
        stages.append(kit.once("leave the path", choices.leave_the_path))
    if whole.widest_rim:
        stages.append(kit.once("choose the rim", choices.choose_rim))
    if isinstance(source := setup.inputs.source, HiddenFoci) and source.arrivals:
        stages.append(counting(setup, source))
    elif is_heart:
        stages.append(kit.polish("time the waves", tuning.timing_descent(setup)))
    is_alike = patch.recording.spacing == whole.recording.spacing and not is_heart
    return [
        *stages,
        kit.polish("polish", tuning.fine_descent(setup, whole, None), keep_steps=is_alike),
    ]


def free_run(kit: Kit) -> Stages:
    """From the parameters to a state that runs on without nudging."""
    setup, inputs, options = kit.setup, kit.setup.inputs, kit.setup.inputs.options
    scales, is_nudged = inputs.survey.scales, bool(setup.whole.experiment.nudging)
    stages: Stages = []
    if inputs.space.mapped and is_nudged:
        stages.append(kit.refine("map the parameters", refinement.maps_by_nudging, cost=3))
    if inputs.source and is_nudged:
        stages.append(kit.once("time the pacing", choices.time_the_pacing))
    stages.append(kit.once("recover the state", choices.find_state))
    if kit.projection and is_nudged:
        stages.append(
            Once(name="draw the state from the prior", cost=0.1, change=kit.projection.of_estimate)
        )

    is_unforced = (
        options.later_defaults
        and options.fit.refine is not False
        and not (inputs.source or options.stimulus or kit.holds_parameters)
    )
    # Between electrodes, the waves' own steepness passes for faint noise.
    is_noisy = setup.whole.is_only_noisy or (
        scales.noise > tuning.FAINT_NOISE and not scales.sparse
    )
    is_uniform = inputs.recording.shape and not (inputs.recording.cloud or inputs.space.mapped)
    if is_unforced and is_noisy and is_uniform and not setup.whole.experiment.outliers:
        stages += [
            SteadyWave(
                name="fit a steady wave",
                cost=3,
                problem_of=setup.whole,
                settings=tuning.steady_wave(setup),
            ),
            Bootstrap(
                name="parametric bootstrap",
                cost=2,
                problem_of=tuning.firmly_nudged(setup.whole),
                settings=tuning.bootstrap(setup),
                recover=functools.partial(choices.find_state, setup),
            ),
        ]
    is_timed = inputs.space.mapped and not is_nudged
    stages.append(kit.refine("refine", refinement.free_run, cost=2 if is_timed else 0.5))
    if inputs.survey.speeds:
        fit = kit.refine("fit the motion", refinement.motion, cost=2)
        stages.append(dataclasses.replace(fit, prepare=functools.partial(calibrate, setup.whole)))
    if is_unforced and inputs.is_filmed and inputs.recording.is_sheet:
        stages.append(kit.once("match the period", choices.match_period))
        stages.append(kit.refine("refit the state", refinement.after_rescaling, cost=0.2))
    return stages
