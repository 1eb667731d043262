"""The numbers that the stages run with, each with its reason."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from hpcfit.forcing.foci import Foci
from hpcfit.inference.descent import Convergence, Descent, DescentSettings
from hpcfit.inference.ensemble import Selection
from hpcfit.inference.error_bars import VAGUEST
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.nudging import PhaseNudging
from hpcfit.inference.problem import Problem, ProblemOf
from hpcfit.inference.stages.adam import Supervision
from hpcfit.inference.stages.bootstrap import BootstrapSettings
from hpcfit.inference.stages.search import Dropping, Starts
from hpcfit.inference.stages.steady import SteadySettings
from hpcfit.inference.train_errors import TimedBeats
from hpcfit.inference.trust_region import TrustRegion
from hpcfit.preparation.trace_pacing import TracePacing
from hpcfit.preparation.uneven_pacing import UnevenPacing
from hpcfit.recipes.experiments import Problems
from hpcfit.recipes.setup import Setup
from hpcfit.recipes.sources import HiddenFoci
from hpcfit.solvers.simulation import COARSE

DescentOf = Callable[[Estimate], Descent]

SAME = 0.05  # in logarithms: coarse descents to one minimum end this close together
CONVINCING = 1e-4  # a wrong model or basin never has a loss this low
NUDGED_GAP = 5.0  # cells between electrodes; with more, nudging never learns the fronts' places
FAINT_NOISE = 0.003  # less does not bias nudging
RESPONSE = 2e-3  # the RMS change in v of a finite difference: far above rounding, and still linear
LARGEST_DIFFERENCE = 0.1  # in logarithms, where the data hardly respond
PRIOR_DEVIATION = 1.0  # of a logarithm: a factor of seven either way, at 95%
# A probe's move in a run from foci. A longer one would move the last fronts by a good part of their
# width, and the descent would crawl along the slow parameters' valley.
FAR_FRONTS = 5e-4
# An activation that is a tenth of an upstroke off weighs as much as a camera's noise in all frames.
TIMING = 0.2
# The independent ones in a train of beats, beside which the prior is weighed. With more, a wrong
# model bends its kinetics to the last of the shape, and then mistakes shorter intervals.
FACTS = 20
MAP_HEADROOM = 1.5  # how far a map moves within one window
LEEWAY = 0.01  # beyond a field's limits, so that the paper's range loss has something to act on


def prior_deviation(setup: Setup) -> float:
    """A camera leaves many parameters open, and in real tissue nothing else would hold them."""
    inputs = setup.inputs
    return PRIOR_DEVIATION if inputs.is_filmed and inputs.options.third_defaults else VAGUEST


def coarse_descent(setup: Setup, problems: Problems, rim: int | None) -> DescentOf:
    """Enough to tell basins apart. With no `rim`, the estimate's."""
    return _descent_of(problems, _coarse(setup, problems), rim)


def search_descent(setup: Setup, problems: Problems | None = None) -> DescentOf:
    """By default, on the patch."""
    problems, inputs = problems or setup.patch, setup.inputs
    is_a_train = inputs.path and inputs.is_filmed and inputs.options.ninth_defaults
    if inputs.is_a_paced_trace or (is_a_train and not inputs.sees_calcium):
        return _timed(setup, _coarse(setup, problems), 0.0)  # durations make a rough landscape
    return coarse_descent(setup, problems, problems.safe_rim)


def fine_descent(setup: Setup, problems: Problems, rim: int | None) -> DescentOf:
    """To rounding error, or to the noise."""
    coarse, experiment = _coarse(setup, problems), problems.experiment
    convergence = Convergence(
        resolutions=(0.25, 1.8),  # from float32's rounding to safely stable
        worthwhile=0.7,
        near=1e-5 if experiment.nudging else 1e-3,  # a source is never quite the true one
        look_ahead=8,
    )
    tolerance, least_gain = 3e-6, 1e-2
    if experiment.settling:  # most of the loss is noise, which no step removes
        tolerance, least_gain = 1e-3, 3e-5 if problems.is_only_noisy else 1e-3
    # Foci and noise leave curved valleys; elsewhere the convergence is quadratic.
    iterations = 30 if problems.recording.cloud or experiment.settling else 15
    settings = dataclasses.replace(
        coarse,
        region=dataclasses.replace(coarse.region, iterations=iterations),
        resolution=setup.resolution,
        tolerance=tolerance,
        least_gain=least_gain,
        convergence=convergence,
        beyond_starts=math.inf,
        prior_deviation=prior_deviation(setup),
        difference=FAR_FRONTS if isinstance(experiment.source, Foci) else coarse.difference,
    )
    return _descent_of(problems, settings, rim)


def timing_descent(setup: Setup) -> DescentOf:
    """While waves arrive at the wrong times, a step in the kinetics would only do harm."""
    coarse, held = _coarse(setup, setup.whole), _untimed(setup)
    region = dataclasses.replace(coarse.region, iterations=8)
    return _descent_of(setup.whole, dataclasses.replace(coarse, region=region, held=held), None)


def duration_descent(setup: Setup) -> DescentOf:
    """On a cell or a cable, where the valleys are long and iterations cheap."""
    coarse = _coarse(setup, setup.patch)
    region = dataclasses.replace(coarse.region, radius=0.3, iterations=60)
    settings = dataclasses.replace(
        coarse,
        region=region,
        resolution=setup.resolution,
        least_gain=1e-3,
        tolerance=1e-4,
    )
    if setup.inputs.sees_calcium:  # whose shape the model can match, and whose beats merge
        return _descent_of(setup.patch, dataclasses.replace(settings, penalises=True), 0)
    return _timed(setup, settings, TIMING)


def _timed(setup: Setup, settings: DescentSettings, weight: float) -> DescentOf:
    pacing, is_recent = setup.inputs.survey.pacing, setup.inputs.options.ninth_defaults
    assert isinstance(pacing, UnevenPacing)
    if isinstance(pacing, TracePacing):  # whose foot is not lost in noise, or in a lens's blur
        compared, difference = TimedBeats(weight, 2 * FACTS, (15.0, 15.0), local=0.3), 1e-3
    elif is_recent:  # a model would raise its threshold to match upstrokes that a lens has blurred
        compared, difference = TimedBeats(weight, FACTS, upstrokes=0.2), 5e-3
    else:
        compared, difference = TimedBeats(weight, 20 * len(pacing.every_beat)), 0.02
    settings = dataclasses.replace(settings, penalises=is_recent, difference=difference)
    return lambda estimate: Descent(setup.patch(estimate), settings, 0, compared)


def conduction_descent(setup: Setup) -> DescentOf:
    """As `timing_descent`, with the fibres' angle, and no prior to pull on the kinetics."""
    coarse, held = _coarse(setup, setup.whole), _untimed(setup) - {"fibre_angle"}
    region = dataclasses.replace(coarse.region, iterations=8)
    settings = dataclasses.replace(
        coarse, region=region, held=held, resolution=setup.resolution, prior_deviation=VAGUEST
    )
    return _descent_of(setup.whole, settings, None)


def arrival_settings(setup: Setup) -> DescentSettings:
    """Times of arrival cannot tell the kinetics from the diffusion, or a large ball that fires
    late from a small one that fires early.
    """
    coarse = _coarse(setup, setup.whole)
    return dataclasses.replace(
        coarse,
        members=1,
        region=dataclasses.replace(coarse.region, iterations=15),
        least_gain=0.04,
        held=_untimed(setup),
        prior_deviation=VAGUEST,
    )


def _untimed(setup: Setup) -> frozenset[str]:
    declared = (p for space in setup.inputs.spaces.values() for p in space.declared)
    kinetics = (p.name for p in declared if not (p.auxiliary or p.length_power))
    return frozenset({"site_radius", *kinetics})


def _coarse(setup: Setup, problems: Problems) -> DescentSettings:
    experiment, inputs = problems.experiment, setup.inputs
    is_indirect = inputs.is_filmed or inputs.survey.scales.sparse
    is_a_start = is_indirect and inputs.suits_the_filter  # for the filter, which needs only a basin
    # Noise, blur and gaps leave long valleys, from whose far ends no logarithm comes back.
    is_in_valleys = problems.is_only_noisy or is_a_start
    return DescentSettings(
        members=len(setup.inputs.guesses),
        # The errors are about linear over a factor of two in any parameter.
        region=TrustRegion(radius=0.7, largest=1.5, iterations=10 if is_a_start else 30, detours=2),
        resolution=COARSE,
        tolerance=SAME / 10,
        least_gain=1e-2 if is_a_start else 2e-3,
        detour_ratio=0.8,  # a promise from a rejected point is rarely kept in full
        # A run from rest has none, and a settled one has forgotten it.
        refractoriness=bool(experiment.nudging) and not experiment.settling,
        beyond_starts=0 if is_in_valleys else math.inf,
        prior_deviation=VAGUEST if is_in_valleys else prior_deviation(setup),
    )


def _descent_of(problems: Problems, settings: DescentSettings, rim: int | None) -> DescentOf:
    def descent_of(estimate: Estimate) -> Descent:
        descent = Descent(problems(estimate), settings, estimate.rim if rim is None else rim)
        if isinstance(foci := problems.inputs.source, HiddenFoci) and problems.experiment.source:
            return foci.restricted(descent, estimate.members.logs[estimate.members.active])
        return descent

    return descent_of


def starts(setup: Setup, problems: Problems) -> Starts:
    return Starts(
        setup.inputs.guesses,
        setup.inputs.options.seed,
        draws=16,  # they cost as much as two iterations
        # Keeps a noisy first frame from firing backwards.
        refractoriness=2.5 if problems.experiment.settling else 0.0,
    )


def dropping(setup: Setup) -> Dropping | None:
    rule = Dropping(
        opening=3,  # a start's own loss says little of its basin
        quorum=0.25,
        alike=setup.margin**0.3,  # in a flat valley, losses agree where parameters do not
        horizon=10,
        patience=0,
        best_behind=0,
    )
    if setup.is_noisy:  # above a floor of noise, the loss falls too slowly to be extrapolated
        behind = 2 if setup.patch.experiment.nudging else math.inf
        rule = dataclasses.replace(rule, patience=6, best_behind=behind)
    return rule if setup.inputs.options.ensemble.drop else None


def selection(setup: Setup, most: int | None = None, margins: int = 1) -> Selection:
    """Keeps the `most` best minima, if within so many margins of the best."""
    # A trace's shape says little of how well its durations can be fitted.
    ratio = 2.0 if setup.inputs.is_a_paced_trace else setup.margin**margins
    return Selection(SAME, most if setup.inputs.options.ensemble.drop else None, ratio)


def supervision(setup: Setup) -> Supervision:
    return Supervision(
        retime_every=50,  # each new number of steps compiles
        headroom=1.5,
        retries=2,  # after that it is the parameters, and not the step
        hopeless=100.0 if setup.inputs.options.ensemble.drop else math.inf,  # losses swing by tens
        opening=0.25,  # short horizons rank members badly
        flat_reach=0.5,  # the errors are about linear over a factor of two
    )


def steady_wave(setup: Setup) -> SteadySettings:
    scales = setup.inputs.survey.scales
    return SteadySettings(
        cycle=scales.cycle,
        lead_in=9,  # after three cycles, a spiral still has the shape that other parameters gave it
        translations=2
        if len(setup.inputs.recording.shape) > 1
        else 0,  # on a cable, that is a delay
        noise=scales.noise,
        near=1.1,  # the surveyed noise is about this sure
        hopeless=12,  # a steady wave is near the noise well before
        recurring=0.35,  # a wave that does not recur fits every phase about as badly
        region=TrustRegion(radius=1.0, largest=1.0, iterations=40, detours=3),
        resolution=1.4,  # so long a run feels the time step through the noise
        response=RESPONSE,
        largest_difference=0.03,  # beyond this, the wave slips out of phase
        stiff=0.003,
        decades=14,  # so long a run fixes the period far better than the slow parameters
        damping=3.0,  # flat directions point astray until the phase is right
        floor=1e-3,
        detour_hope=1.1,
        converged=0.1,  # a third of a standard error
        white=0.003,
        agreeing=4.0,
    )


def bootstrap(setup: Setup) -> BootstrapSettings:
    experiment = setup.whole.experiment
    return BootstrapSettings(
        seed=setup.inputs.options.seed,
        noise=setup.inputs.survey.scales.noise,
        skipped=experiment.settling or experiment.fitted // 2,
        rounds=(1, 1, 2, 2, 4, 8, 32),  # few will do while the bias outweighs the scatter
        spread=2.5,  # wide enough to show a slope
        widest=0.15,  # and narrow enough to stay linear
        longest_move=0.7,
        slope_doubt=0.3,
        unlike=2.0,  # the wave has died, or broken up
        unexplained=1.15,  # beyond the doubt in the surveyed noise
        trial_rounds=2,
    )


def firmly_nudged(problems: Problems) -> ProblemOf:
    """For the bootstrap, which takes out the bias of a higher gain and keeps its lower scatter."""

    def problem_of(estimate: Estimate) -> Problem:
        experiment = problems.experiment
        if not isinstance(experiment.nudging, PhaseNudging):
            return problems(estimate)
        nudging = dataclasses.replace(experiment.nudging, direct_gain=np.float32(0.4))
        return problems(estimate).of(dataclasses.replace(experiment, nudging=nudging))

    return problem_of
