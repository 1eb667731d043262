"""Decisions that a fit takes once it has looked: each changes the estimate in one chunk."""

import dataclasses

import numpy as np

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.replay import last_state, recover_state, replay, sums_of
from hpcfit.numerics.filters import smoothed
from hpcfit.preparation.pacing import MOST_VALUES, steady_period
from hpcfit.recipes.refinement import FREE_CYCLES, QUIET, UNBIASED
from hpcfit.recipes.setup import Setup
from hpcfit.recipes.sources import HiddenFoci
from hpcfit.recipes.tuning import coarse_descent, fine_descent
from hpcfit.recipes.wall import Wall

RIMS = (0, 4, 8, 12, 16, 24, 32, 48)
SEALED = 1e-6  # an open edge leaves a far larger loss than this
HARMLESS = 2.0  # a rim may raise the loss by this factor over the best one's
USUAL_ANISOTROPY = 3.0  # of diffusion, along the fibres over across them
LATENCIES = 16  # tried in each of two rounds, which resolves a hundredth of their range
TIMED_CYCLES = 7  # of the forecast, over which a rotor is timed
MOST_RESCALING = 0.2  # in the period's logarithm; more means another wave, and not a fast one


def model_score(setup: Setup, estimate: Estimate) -> float:
    """The search's own loss, or the whole view's in the last cycle before any held-back frames.

    Those test the chosen model, so they have no say in the choice.
    """
    whole, members = setup.whole, estimate.members
    score, experiment = float(members.loss.min()), whole.experiment
    if (
        experiment.fitted == experiment.frames
        or setup.inputs.survey.depth
        or setup.inputs.path
        or not np.isfinite(score)
    ):
        return score
    descent = coarse_descent(setup, whole, whole.safe_rim)(estimate)
    return descent.late_loss(members.points[members.best], round(setup.inputs.survey.cycle))


def start_anisotropy(setup: Setup, estimate: Estimate) -> None:
    """After a search on a cable, whose D is that across the fibres of a source, or else a mean."""
    source, space = setup.inputs.source, setup.inputs.spaces[estimate.model]
    ratio = source.guesses[0].anisotropy if isinstance(source, HiddenFoci) else USUAL_ANISOTROPY
    for logs in estimate.members.logs:
        if "D" in space.free and not source:
            logs[space.free.index("D")] -= np.log(ratio) / 2
        along = space.params(logs)["D"] * max(ratio - 1, 0.3)  # from near zero it would not grow
        logs[space.free.index("D_ani")] = np.log(max(along, 1e-30))
        np.clip(logs, space.low, space.high, out=logs)


def leave_the_path(setup: Setup, estimate: Estimate) -> None:
    """From the cable's diffusion to the sheet's, with the fibres that its arrival times show."""
    path, space = setup.inputs.path, setup.inputs.spaces[estimate.model]
    assert path
    for logs in estimate.members.logs:
        params = space.params(logs)
        across, along = params["D"] * path.across, params["D"] * path.along
        if "D_ani" in space.free:
            params |= {"D": across, "D_ani": along - across, "fibre_angle": path.fibre_angle}
        logs[:] = np.clip(space.logs(params[name] for name in space.free), space.low, space.high)


def choose_stencil(setup: Setup, estimate: Estimate) -> None:
    """The other one only if it promises a clearly lower loss."""
    descent_of = fine_descent(setup, setup.patch, setup.patch.safe_rim)
    point = estimate.members.points[estimate.members.best]
    trials = (dataclasses.replace(estimate, stencil=stencil) for stencil in setup.stencils)
    usual, other = (descent_of(trial).reachable_loss(point) for trial in trials)
    estimate.stencil = setup.stencils[int(setup.margin * other < usual)]


def choose_rim(setup: Setup, estimate: Estimate) -> None:
    """The one that was asked for, or else the narrowest that does no harm."""
    if (asked := setup.inputs.options.fit.rim) is not None:
        estimate.rim = asked
        return
    rims = sorted({min(rim, setup.whole.widest_rim) for rim in RIMS})
    point = estimate.members.points[[estimate.members.best]]

    def loss(rim: int) -> float:
        return fine_descent(setup, setup.whole, rim)(estimate).losses(point, estimate.steps)[0]

    if (sealed := loss(0)) >= SEALED:
        losses = np.array([sealed, *map(loss, rims[1:])])
        estimate.rim = rims[int(np.argmax(losses <= HARMLESS * losses.min()))]


def time_the_pacing(setup: Setup, estimate: Estimate) -> None:
    """Finds the pacemaker's latency, which a nudged fit has no use for."""
    driven = dataclasses.replace(setup.whole, experiment=setup.whole.experiment.without_nudging())
    descent, space = fine_descent(setup, driven, 0)(estimate), setup.inputs.spaces[estimate.model]
    points = np.tile(estimate.members.points[estimate.members.best], (LATENCIES, 1))
    index = space.free.index("latency")
    low, high = space.low[index], space.high[index]
    for _ in range(2):
        points[:, index], gap = np.linspace(low, high, LATENCIES, retstep=True)
        estimate.logs[index] = best = points[descent.losses(points, estimate.steps).argmin(), index]
        low, high = best - gap, best + gap


def find_state(setup: Setup, estimate: Estimate) -> None:
    """Chooses the frame from which the model runs freely, and finds the state there."""
    experiment, survey = setup.whole.experiment, setup.inputs.survey
    if not experiment.nudging:
        anchor = 0
    elif survey.depth:
        anchor = Wall(setup).first
    else:
        anchor = _late_frame(setup, estimate)
    recover_state(setup.whole(estimate), estimate, min(anchor, experiment.fitted - 2))


def _late_frame(setup: Setup, estimate: Estimate) -> int:
    """A few cycles before the activity ends, and after the last wave that rose from quiet tissue.

    No free run could start such a wave. An exact fit also skips the first half, while the hidden
    fields forget their start.
    """
    experiment, survey = setup.whole.experiment, setup.inputs.survey
    # The rim counts too, as waves come in there.
    sums = sums_of(
        replay(setup.whole(estimate), estimate, range(experiment.fitted), None, free=False, rim=0)
    )
    seen = np.flatnonzero(sums[:, 0])
    active = sums[seen, 4] > QUIET * sums[seen, 0]
    end = int(seen[active][-1]) + 1 if active.any() else experiment.fitted - 1
    # The first frames know little of the hidden fields, but a period needs a long run.
    earliest = min(round(survey.cycle), experiment.settling // 3)
    anchor = max(earliest, end - round(FREE_CYCLES * survey.cycle))
    if estimate.member_loss <= UNBIASED or estimate.maps is not None:
        anchor = max(anchor, end // 2)
    if experiment.forcing or experiment.source:
        return anchor
    onsets = seen[1:][active[1:] & ~active[:-1]] + 1
    return int(max([anchor, *onsets[onsets < end - survey.scales.duration / experiment.dt / 2]]))


def match_period(setup: Setup, estimate: Estimate) -> None:
    """Makes a fitted rotor turn at the recorded rate, with a diffusion that keeps its speed.

    A rotor's period is set by its core, which is a few pixels of a short movie's loss. So a good
    fit can still run several percent fast, and lose the phase within a few turns.
    """
    recording = setup.inputs.recording
    fitted = setup.whole.experiment.fitted
    space = setup.inputs.spaces[estimate.model]
    powers = {p.name: p.time_power + p.length_power for p in space.declared}
    frames = min(fitted, MOST_VALUES // int(np.prod(recording.shape)))
    if any(powers[name] for name, _ in space.fixed) or not any(powers[name] for name in space.free):
        return
    if not (
        wanted := steady_period(smoothed(recording.read(slice(fitted - frames, fitted)), 1.0, 0.7))
    ):
        return
    for _ in range(2):  # the second round mends what the grid does not scale
        found = steady_period(_forecast(setup, estimate, wanted))
        if not found or abs(change := np.log(wanted / found)) > MOST_RESCALING:
            break
        logs = estimate.logs + change * np.array([powers[name] for name in space.free])
        estimate.move(
            np.clip(logs, space.low, space.high), int(np.ceil(estimate.steps * np.exp(abs(change))))
        )
        estimate.period_matched, estimate.pace = True, (estimate.pace or 1.0) * found / wanted


def _forecast(setup: Setup, estimate: Estimate, period: float) -> np.ndarray:
    """With no rim, a run ignores the recording, so it can go over the same frames again."""
    problem, state, parts = setup.whole(estimate), estimate.state, []
    length = min(problem.experiment.fitted - 1, round(period))
    known = problem.experiment.fitted - estimate.anchor
    for _ in range(round((known + TIMED_CYCLES * period) / length)):
        stretches = list(replay(problem, estimate, range(length + 1), state, free=True, rim=0))
        parts += [problem.layout.gather(stretch.frames[0])[0, 1:] for stretch in stretches]
        state = last_state(iter(stretches))
    return setup.inputs.recording.as_stored(np.concatenate(parts)[known:])
