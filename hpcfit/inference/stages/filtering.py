"""Fits the parameters to the errors of the filter's one-frame predictions, on one grid.

Each pass through the frames ends in a Gauss-Newton step of the parameters, the optics, any fibres
and the pixels' calibration. The filter has eliminated the state, so that cannot hide their errors.
"""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from hpcfit.inference.analogues import Analogues
from hpcfit.inference.conduction import Conduction, MapSettings, next_map
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.evidence import BLOCKS, Evidence
from hpcfit.inference.filter import CHUNK, Filter, Followed
from hpcfit.inference.filtered import Filtered, Moment
from hpcfit.inference.kalman import Ensemble
from hpcfit.inference.posterior import Posterior, Unknowns
from hpcfit.inference.stage import Stage, StageState

EXCITED = 0.05  # of a frame's pixels: more than noise lifts above half of a wave's height


@dataclass(frozen=True, kw_only=True)
class Passes:
    """How a stage goes through the frames, and when it ends.

    Args:
        frames: Those that it fits.
        settling: How many of them a pass needs to forget its first state, and does not score.
        analogues: The frames whose states, patched together, start the next pass.
        anchor: A frame whose state is kept for a free run, as the last one's is.
        last_cycle: Another such frame.
        shots: More of them, for multiple shooting.
        difference: A probe's move, in a pass that begins now.
        outliers: The error beyond which the loss grows only linearly.
        noise_width: Pixels over which the noise's variance is pooled.
        least_noise: Keeps exact data from being weighted by its rounding.
        first_radius: The length that the first step may have.
        radius: That of the longest step.
        last_radius: That of the last one, if the passes end before they converge.
        lasting_loss: The loss of a pass, without what its first state has added to it.
        setback: The ratio of two losses at which a step is taken back, unless a short one mends it.
        recalibration: The ratio to the least loss up to which a pass may move the calibration.
        tolerance: A step that is shorter in every entry, or within its errors, is the last.
        scatter: The most disagreement between blocks of frames that those errors allow for.
        widening: The factor on the covariance that allows for the filter's own errors.
        compared: The scatter of so many of the last passes' answers is added to it.
        least_gain: Two passes that lower the loss by a smaller share end them.
        fewest: How many it makes before a step counts as converged.
        may_end: Whether a short step from this fit counts so at all.
        usual: About how many passes that takes.
        most: How many it may take.
        has_served: Ends the stage early, if it holds for the fit after a pass.
        maps: How a pass finds a map of D, which is then the first free entry; None if it may not.
    """

    frames: range
    settling: int
    analogues: Analogues
    anchor: int
    last_cycle: int
    shots: tuple[int, ...]
    difference: float
    outliers: float
    noise_width: float
    least_noise: float
    first_radius: float
    radius: float
    last_radius: float
    lasting_loss: Callable[[Filtered], float]
    setback: float
    recalibration: float
    tolerance: float
    scatter: float
    widening: float
    compared: int
    least_gain: float
    fewest: int
    may_end: Callable[[Filtered], bool]
    usual: float
    most: int
    has_served: Callable[[Filtered], bool]
    maps: MapSettings | None


@dataclass(kw_only=True)
class FilteringState(StageState):
    fit: Filtered
    before: np.ndarray  # the estimate's logarithms, which meanwhile show the fit's
    radius: float
    passes: int = 0
    losses: list[float] = field(default_factory=list)  # of the sound ones
    answers: list[np.ndarray] = field(default_factory=list)  # the free entries after each
    accepted: Filtered | None = None  # the fit as its latest sound pass had it
    frame: int = 0  # the next one, once a pass has begun
    runs: np.ndarray | None = None  # the states of the estimate and its probes
    difference: float = 0.005  # those probes' move; this one, if a checkpoint does not say
    members: np.ndarray | None = None
    evidence: Evidence | None = None
    recurred: np.ndarray | None = None  # the next first states of the estimate and its probes


@dataclass(frozen=True, kw_only=True)
class Filtering(Stage[FilteringState]):
    """It fits what `propose` makes of the estimate, and `conclude` judges the outcome.

    That is not called if the very first pass diverges.
    """

    filter_of: Callable[[Estimate], Filter]
    unknowns_of: Callable[[Estimate, Filtered], Unknowns]
    passes_of: Callable[[Estimate, Filtered], Passes]
    propose: Callable[[Estimate], Filtered]
    conclude: Callable[[Estimate, Filtered], None]
    state_type: ClassVar = FilteringState

    def start(self, estimate: Estimate) -> FilteringState:
        fit = self.propose(estimate)
        radius = self.passes_of(estimate, fit).first_radius
        return FilteringState(
            estimate=estimate, fit=fit, before=estimate.logs.copy(), radius=radius
        )

    def step(self, state: FilteringState) -> FilteringState:
        passes, filter_ = self.passes_of(state.estimate, state.fit), self.filter_of(state.estimate)
        unknowns = self.unknowns_of(state.estimate, state.fit)
        if not _is_resumable(state, filter_, unknowns.is_free.sum()):
            state.runs, state.evidence, state.answers = None, None, []
        is_sound = _go_on(state, filter_, passes, unknowns.is_free)
        done = state.passes + (state.frame - passes.frames.start) / len(passes.frames)
        state.progress = min(0.99, done / (done**4 + passes.usual**4) ** 0.25)
        state.milestone = state.frame == passes.frames.stop or not is_sound
        if not state.milestone:
            return state

        assert state.evidence
        fit, state.passes = state.fit, state.passes + 1
        if is_sound:
            _score(fit, state.evidence, passes)
        else:
            fit.loss = math.inf
        if fit.loss < (state.accepted.loss * passes.setback if state.accepted else math.inf):
            is_over = _step_forward(state, filter_, passes, unknowns)
        elif _takes_a_detour(state, filter_, passes, unknowns):
            is_over = False
        else:
            is_over = _step_back(state, passes)
        state.evidence = state.recurred = state.members = None
        state.estimate.move(state.fit.logs)
        if state.accepted:
            state.estimate.loss = float(np.median(state.fit.calibration.variance))
        state.progress = 1.0 if is_over else state.progress
        return state

    def finish(self, state: FilteringState) -> Estimate:
        state.estimate.move(state.before)
        if state.accepted:
            self.conclude(state.estimate, state.fit)
        return state.estimate


def _is_resumable(state: FilteringState, filter_: Filter, probes: int) -> bool:
    """An earlier release's checkpoint may hold other probes or members. Its pass starts again."""
    probed = [*state.answers, *([] if state.runs is None else [state.runs[1:]])]
    has_members = state.members is None or state.members.shape[2:] == tuple(
        n * filter_.members_cells(state.fit) for n in filter_.recording.shape
    )
    return has_members and all(len(each) == probes for each in probed)


def _go_on(state: FilteringState, filter_: Filter, passes: Passes, is_free: np.ndarray) -> bool:
    """Through one chunk of frames. False if the estimate or a probe has diverged."""
    fit, frames = state.fit, passes.frames
    ensemble = Ensemble(state.runs, state.members, np.float32(fit.spread))
    if state.evidence is None:
        count, stretch = int(is_free.sum()), np.float32(passes.difference / state.difference)
        runs = np.tile(fit.first, (1 + count, 1, 1, 1)) if state.runs is None else state.runs
        ensemble = filter_.first_ensemble(fit, runs[0] + stretch * (runs - runs[0]))
        state.frame, state.difference = frames.start, passes.difference
        state.evidence, state.recurred = Evidence.none(fit.calibration, count), np.zeros_like(runs)
    probes = state.difference * np.eye(len(is_free))[is_free]
    chunk = range(state.frame, min(state.frame + CHUNK, frames.stop))
    shares = functools.partial(passes.analogues.share, cells=fit.cells)
    followed = filter_.follow(fit, probes, ensemble, chunk, shares)
    if not all(np.abs(frame.innovations.errors).max() < 1e3 for frame in followed.frames):
        return False
    state.runs, state.members, spread = followed.ensemble
    fit.spread, state.frame = float(spread), chunk.stop
    state.recurred += followed.summed
    keep_moments(fit, passes, followed)

    scored, precision = frames[passes.settling :], filter_.precision(fit)
    for number, data, innovations, _ in followed.frames:
        if number in scored:
            errors, block = innovations.errors, BLOCKS * scored.index(number) // len(scored)
            # A probe far from the estimate has lost a wave there, and shows no derivative.
            is_linear = np.abs(errors - errors[0]).max(0) < passes.outliers / 3
            weight = (np.isfinite(data) & is_linear) / np.hypot(1, errors[0] / passes.outliers)
            time, is_late = filter_.time(number), number >= passes.last_cycle and _has_waves(data)
            state.evidence.add(
                innovations, state.difference, weight, precision, time, block, is_late
            )
    return True


def _has_waves(data: np.ndarray) -> bool:
    """Tissue at rest fits any parameters, so a quiet last cycle must not vouch for a pass."""
    return bool(np.sum(data > 0.5) > EXCITED * np.isfinite(data).sum())


def _score(fit: Filtered, evidence: Evidence, passes: Passes) -> None:
    gain, cycle = fit.calibration.gain(), passes.frames.stop - passes.last_cycle
    fit.loss, fit.late_loss = evidence.mean_square(gain), evidence.late_mean_square(gain, cycle)
    lasting = passes.lasting_loss(fit)
    fit.loss, fit.was_astray = lasting, lasting < fit.loss


def keep_moments(fit: Filtered, passes: Passes, followed: Followed) -> None:
    """Those from which free runs start."""
    for number, _, _, state in followed.frames:
        if (frame := number + 1) == passes.anchor:
            fit.anchor = Moment(frame, state.copy())
        if frame == passes.last_cycle:
            fit.last_cycle = Moment(frame, state.copy())
        if frame == passes.frames[-1]:
            fit.last = Moment(frame, state.copy())
        if frame in passes.shots:
            fit.shots = [*(x for x in fit.shots if x.frame < frame), Moment(frame, state.copy())]


def _step_forward(
    state: FilteringState, filter_: Filter, passes: Passes, unknowns: Unknowns
) -> bool:
    """Whether the stage is over."""
    fit, free = state.fit, unknowns.is_free
    assert state.evidence
    equations = state.evidence.normal_equations(filter_.precision(fit), filter_.calibrates)
    posterior = Posterior.of(unknowns, fit.point, *equations)
    step = posterior.step(state.radius)
    if state.accepted:  # the gain changes with the point too, which can make the steps swing
        previous = (fit.point - state.accepted.point)[free]
        back, forth = (x @ posterior.curvature @ previous for x in (-step, previous))
        step /= 1 + np.clip(back / max(forth, 1e-30), 0, 1)
    # Blocks disagree widely while the calibration is unsettled, which is no reason to stop.
    errors = np.sqrt(np.diag(posterior.covariance) / max(1, posterior.scatter / passes.scatter))
    is_small = bool((np.abs(step) < np.maximum(passes.tolerance, errors)).all())
    has_converged = is_small and state.passes >= passes.fewest and passes.may_end(fit)
    # Two passes, since in a curved valley a long step costs a little at first.
    state.losses.append(fit.loss)
    fit.fall = fit.loss / state.losses[-2:][0]
    fit.least_loss = min(fit.least_loss, fit.loss)
    gain = 1 - min(state.losses[-2:]) / min(state.losses[:-2], default=math.inf)
    is_cut_short = not has_converged and (gain < passes.least_gain or state.passes >= passes.most)

    left = step / 2
    if is_cut_short:  # no pass will try this step, so it only mends what sets the waves' timing
        short = posterior.step(min(state.radius, passes.last_radius))
        step, left = short, step - short / 2

    mapped = _next_map(state, passes, step)
    if fit.conduction and mapped:
        change = np.sqrt(np.mean((mapped.logs - fit.conduction.logs) ** 2))
        has_converged &= bool(change < passes.tolerance / 2)
    fit.proposed = None if fit.conduction else mapped
    state.answers.append(fit.point[free] + step)
    latest = state.answers[-passes.compared :]
    unsettled = np.maximum(left**2, np.var(latest, 0, ddof=int(len(latest) > 1)))
    fit.scatter, fit.covariance = posterior.scatter, np.zeros((len(free), len(free)))
    fit.covariance[np.ix_(free, free)] = passes.widening * posterior.covariance + np.diag(unsettled)
    growth = 2 if state.accepted else 4  # the first radius was short for the first pass's sake
    state.accepted, state.radius = copy.deepcopy(fit), min(growth * state.radius, passes.radius)
    _take(state, filter_.calibrates, passes, free, step)
    if fit.conduction and mapped:
        fit.take_map(mapped)
    return has_converged or is_cut_short or passes.has_served(fit)


def _next_map(state: FilteringState, passes: Passes, step: np.ndarray) -> Conduction | None:
    """For the errors that are left after this step."""
    assert state.evidence
    local, earlier = state.evidence.local, state.fit.conduction
    if passes.maps is None or local is None or not local[1].any():
        return None
    local = local / (earlier.trust if earlier else 1)
    pull = local[0] - np.tensordot(step, local[1:], 1)
    gain = state.fit.calibration.gain()
    return next_map(passes.maps, earlier or Conduction.even(pull.shape), pull, local[1], gain)


def _take(
    state: FilteringState, calibrates: bool, passes: Passes, free: np.ndarray, step: np.ndarray
) -> None:
    """Moves the point, and the calibration and the first states with it."""
    fit, evidence, runs = state.fit, state.evidence, state.recurred
    assert evidence and runs is not None
    calibration, moves = fit.calibration, (step / state.difference).astype(np.float32)
    # At a rotor's core, a pixel's gain takes up the model's error, and would then hold it there.
    if calibrates and not fit.was_astray and fit.loss < passes.recalibration * fit.least_loss:
        calibration.weights = evidence.recalibrated(calibration, step)
    calibration.variance = np.maximum(evidence.variance(passes.noise_width), passes.least_noise**2)
    point = fit.point
    point[free] += step
    fit.move(point)
    fit.passes += 1
    # The probes go on into the next pass, whose first state would otherwise hold the point back.
    state.runs = runs + np.einsum("p,p...", moves, runs[1:] - runs[0])
    fit.first = state.runs[0]


def _takes_a_detour(
    state: FilteringState, filter_: Filter, passes: Passes, unknowns: Unknowns
) -> bool:
    """A long step along a curved valley lands on its wall, one short step from the floor.

    The pass on the wall is not accepted, so another must be left to try that step.
    """
    fit, evidence = state.fit, state.evidence
    if not (evidence and state.losses and math.isfinite(fit.loss)) or state.passes >= passes.most:
        return False
    equations = evidence.normal_equations(filter_.precision(fit), filter_.calibrates)
    step = Posterior.of(unknowns, fit.point, *equations).step(passes.last_radius)
    if is_promising := fit.loss * evidence.share_left(*equations, step) < min(state.losses):
        _take(state, filter_.calibrates, passes, unknowns.is_free, step)
    return is_promising


def _step_back(state: FilteringState, passes: Passes) -> bool:
    """To a third of the step that did harm. Whether the stage is over."""
    if state.accepted is None:
        return True
    step, draws = state.fit.point - state.accepted.point, state.fit.passes
    tried = state.fit.conduction
    state.fit = copy.deepcopy(state.accepted)
    state.runs, state.radius = None, max(float(np.linalg.norm(step)) / 3, passes.tolerance)
    is_small = np.abs(step).max() < passes.tolerance and passes.may_end(state.fit)
    if state.passes >= passes.most or is_small:
        return True
    state.fit.passes = draws + 1  # the harm may have been the noise's, so that is new too
    state.fit.move(state.fit.point + step / 3)
    if tried and state.fit.conduction:
        state.fit.conduction.logs += (tried.logs - state.fit.conduction.logs) / 3
    return False
