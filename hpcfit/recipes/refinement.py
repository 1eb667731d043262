"""Which windows each kind of recording is refined over."""

import dataclasses
import math
from typing import Any

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.window import Freedom, Window
from hpcfit.preparation.speeds import GRAIN
from hpcfit.recipes.memory import LONG_MEMORY
from hpcfit.recipes.setup import Setup
from hpcfit.recipes.sources import UnevenlyPaced
from hpcfit.recipes.tuning import TIMING

UNBIASED = 1e-3  # below this nudged loss, a free run has nothing to add
FREE_CYCLES = 3  # a longer free run is too sensitive to be fitted
QUIET = 0.02  # the excited fraction of a tissue with no wave in it
GROWTH = (0.25, 0.55, 1.0)  # a long run from a poor start would only meet a local minimum
STATE_PENALTY = 30.0  # times the noise's variance: a prior deviation of 0.2 in the state
DAMPING = 0.01  # keeps steps out of the directions that the data hardly feel

PLAIN = Freedom(
    state=True,
    smoothing=0.0,
    floor=0.02,
    shift_width=0.0,
    shift_gain=14.0,  # makes a shift's curvature about that of the other changes
    maps=False,
    broad_width=2.5,  # broad changes would otherwise take many iterations
    broad_gain=2.0,
    largest_factor=8.0,  # lower is as good as a scar, and higher costs time steps
    nudged=False,
    curvature=10.0,  # about that of the state at a wave front
    memory=8,
    settling_weight=0.005,  # enough to keep the first frames plausible
    perceptual=0.0,
)
SHIFTING = dataclasses.replace(
    PLAIN,
    floor=0.06,
    shift_width=2.5,  # a front moves as a whole
    curvature=300.0,  # that of a shift
    memory=LONG_MEMORY,
)
MAPS_ONLY = dataclasses.replace(PLAIN, state=False, maps=True, memory=LONG_MEMORY)
TIMED = dataclasses.replace(MAPS_ONLY, timing=TIMING, curvature=3.0)


def _smoothing(setup: Setup) -> float:
    """Of changes to a fitted state, in cells. A rougher one would fit the noise."""
    survey = setup.inputs.survey
    if setup.whole.is_only_noisy:
        return 2.5
    return float(survey.scales.noisy or survey.scales.sparse or survey.depth > 0)


def freedom_of(setup: Setup) -> Freedom:
    """Of a free run that an exact recording does not pin down."""
    maps, weight = bool(setup.inputs.space.mapped), setup.inputs.options.learned.perceptual
    return dataclasses.replace(SHIFTING, maps=maps, smoothing=_smoothing(setup), perceptual=weight)


def _window(
    setup: Setup, start: int, end: int, iterations: int, freedom: Freedom, **more: Any
) -> Window:
    return dataclasses.replace(
        Window(start, end - start, iterations, freedom, setup.resolution), **more
    )


def free_run(setup: Setup, estimate: Estimate) -> list[Window]:
    """Unless it is asked for, only after an inexact fit."""
    options, experiment, survey = setup.inputs.options, setup.whole.experiment, setup.inputs.survey
    start = estimate.anchor
    iterations = options.fit.refine_iterations
    mapped = bool(setup.inputs.space.mapped)
    inexact = estimate.member_loss > UNBIASED and not (mapped and not setup.is_noisy)
    wanted = (
        inexact or options.learned.perceptual
        if options.fit.refine == "auto"
        else options.fit.refine
    )
    method = estimate.covariance and estimate.covariance.method
    if not wanted or method == "steady wave":  # that has left nothing but noise
        return []
    ends = [start + max(1, round(share * (experiment.fitted - 1 - start))) for share in GROWTH]
    if not options.later_defaults:
        freedom = dataclasses.replace(PLAIN, smoothing=float(setup.is_noisy))
        return [_window(setup, start, end, iterations, freedom, damping=DAMPING) for end in ends]
    if not experiment.nudging:  # the source sets the state, so only maps are left to find
        return _from_rest(setup, experiment.distinct - 1, iterations * 2 // 3 + 1)
    # Short windows cannot tell the slow parameters from the state, and would lead them astray.
    short = [
        _window(setup, start, end, iterations // 4 + 1, freedom_of(setup)) for end in ends[:-1]
    ]
    penalty = STATE_PENALTY * survey.scales.noise**2
    last = _window(
        setup, start, ends[-1], iterations, freedom_of(setup), state_penalty=penalty, damping=1e-3
    )
    if method == "bootstrap":  # only what sets the period may still move
        return [*short, dataclasses.replace(last, damping=3.0, restrained=True)]
    if setup.whole.is_only_noisy:  # the model is right, so the slow parameters are worth the wait
        last = dataclasses.replace(last, settling=round(0.3 * survey.cycle), damping=1e-4)
        return [*short, last, dataclasses.replace(last, iterations=2 * iterations)]
    return [*short, last]


def _from_rest(setup: Setup, end: int, iterations: int, freedom: Freedom = TIMED) -> list[Window]:
    inputs = setup.inputs
    if inputs.sees_calcium and isinstance(inputs.source, UnevenlyPaced):
        freedom = MAPS_ONLY
    # A path has far less noise than the sheet, and has settled the parameters.
    damping = math.inf if inputs.path and inputs.options.ninth_defaults else 0.3
    window = _window(setup, 0, end, iterations, freedom, state_penalty=0.02, damping=damping)
    return [window] * bool(setup.inputs.space.mapped)


def motion(setup: Setup, estimate: Estimate) -> list[Window]:
    """Several, as each begins with new sensitivities. A rim needs a voltage to follow."""
    experiment, inputs = setup.whole.experiment, setup.inputs
    from_rest = dataclasses.replace(MAPS_ONLY, maps=bool(inputs.space.mapped))
    window = _window(
        setup,
        estimate.anchor,
        experiment.distinct - 1,
        inputs.options.fit.refine_iterations // 2 + 1,
        freedom_of(setup) if experiment.nudging else from_rest,
        state_penalty=STATE_PENALTY * GRAIN**2,
        damping=1e-3,
    )
    return [] if estimate.rim else [window] * 4


def with_the_last_beat(setup: Setup, estimate: Estimate) -> list[Window]:
    """One more beat counts for much in a short recording, whose pace is then carried far ahead."""
    experiment, fit = setup.whole.experiment, setup.inputs.options.fit
    if experiment.distinct < experiment.fitted or fit.refine is False:
        return []
    freedom = TIMED if estimate.sensitivity is None else MAPS_ONLY  # speeds have no half height
    return _from_rest(setup, experiment.frames - 1, fit.refine_iterations // 6 + 1, freedom)


def after_rescaling(setup: Setup, estimate: Estimate) -> list[Window]:
    end, iterations = setup.whole.experiment.fitted - 1, setup.inputs.options.fit.refine_iterations
    freedom = dataclasses.replace(freedom_of(setup), maps=False)
    return [
        _window(setup, estimate.anchor, end, iterations // 3 + 1, freedom)
    ] * estimate.period_matched


def maps_by_nudging(setup: Setup, _: Estimate) -> list[Window]:
    """A one-frame prediction's error is local, and so says where a parameter differs."""
    cycle, iterations = setup.inputs.survey.cycle, setup.inputs.options.fit.refine_iterations
    end = min(setup.whole.experiment.fitted - 1, round(4 * cycle))
    settling = min(round(1.5 * cycle), end // 2)
    freedom = dataclasses.replace(MAPS_ONLY, nudged=True)
    # Three, as the time step and the parameters' scales go stale.
    return [
        _window(setup, 0, end, max(1, iterations // 2), freedom, settling=settling, damping=3.0)
    ] * 3


def to_the_last_frame(setup: Setup, estimate: Estimate) -> list[Window]:
    """Takes in the frames that were held back, so that forecasts start from the newest state."""
    end, iterations = setup.whole.experiment.frames - 1, setup.inputs.options.fit.refine_iterations
    start = max(estimate.anchor, min(end - 1, end - round(FREE_CYCLES * setup.inputs.survey.cycle)))
    damping = math.inf if estimate.period_matched or estimate.covariance else DAMPING
    return [_window(setup, start, end, iterations // 2 + 1, freedom_of(setup), damping=damping)]


def for_standard_errors(setup: Setup, estimate: Estimate) -> Window:
    experiment, plain = setup.whole.experiment, dataclasses.replace(PLAIN, state=False)
    if not experiment.nudging:
        return _window(setup, 0, experiment.distinct - 1, 0, plain)
    if not estimate.free_run_fitted:
        nudged = dataclasses.replace(plain, nudged=True)
        return _window(setup, 0, experiment.fitted - 1, 0, nudged, settling=experiment.fitted // 2)
    cycles = 1.5 if setup.inputs.recording.cloud else 5  # a heart's gradients are dear
    end = min(
        estimate.anchor + math.ceil(cycles * setup.inputs.survey.cycle), experiment.frames - 1
    )
    # Where the model is wrong, errors are only a lower bound, and not worth much time.
    iterations = setup.inputs.options.fit.refine_iterations // (
        2 if setup.whole.is_only_noisy else 12
    )
    freedom = dataclasses.replace(SHIFTING, smoothing=_smoothing(setup))
    return _window(setup, estimate.anchor, end, max(1, iterations), freedom)
