"""Which windows each kind of recording is refined over."""

import dataclasses
import math
from typing import Any

import numpy as np

from hpcfit.estimation.problem import Problem
from hpcfit.estimation.replay import UNBIASED
from hpcfit.estimation.state import FitState
from hpcfit.estimation.windows import Freedom, Window, growing

TIE = 30.0  # relative to the noise's variance
COARSE = 2.2  # the time step's resolution while a hidden state is still far off


def _cycle(problem: Problem) -> float:
    return problem.scales.cycle / problem.whole.recording.dt


def _freedom(problem: Problem, state: FitState) -> Freedom:
    """Of a free run that an exact recording does not pin down."""
    return Freedom(
        maps=bool(problem.spaces[state.choices.model].mapped),
        smoothing=problem.smoothing,
        shifts=True,
        perceptual=problem.perceptual,
    )


def free_run(
    problem: Problem, state: FitState, wanted: bool | None, iterations: int, plain: bool = False
) -> list[Window]:
    """With `wanted` None, only after an inexact fit. `plain` is for the first set of defaults."""
    members, start, end = state.members, state.choices.anchor, problem.whole.fitted - 1
    mapped = bool(problem.spaces[state.choices.model].mapped)
    inexact = members.loss[members.best] > UNBIASED and not (mapped and not problem.scales.noisy)
    if not (inexact or problem.perceptual if wanted is None else wanted):
        return []
    if "covariance" in state.kept and "rehearsed" not in state.kept:
        return []  # a steady wave has left nothing but noise
    if plain:
        return growing(start, end, iterations, Freedom(smoothing=float(problem.scales.noisy)))
    if problem.whole.driven:
        freedom = Freedom(state=False, maps=True)
        return [
            Window(
                0,
                (problem.whole.enough or end + 1) - 1,
                iterations * 2 // 3 + 1,
                freedom,
                tie=0.05,
                caution=0.3,
            )
        ] * mapped
    # Short windows cannot tell the slow parameters from the state, and would lead them astray.
    *short, whole = growing(start, end, iterations // 4 + 1, _freedom(problem, state))
    variance = problem.scales.noise**2
    last = dataclasses.replace(whole, iterations=iterations, tie=TIE * variance, caution=1e-3)
    windows = [*(dataclasses.replace(window, caution=math.inf) for window in short), last]
    if "rehearsed" in state.kept:  # only what sets the period may still move
        windows[-1] = dataclasses.replace(last, caution=3.0, restrained=True)
    elif problem.whole.is_only_noisy:
        last = dataclasses.replace(last, settling=round(0.3 * _cycle(problem)), caution=1e-4)
        windows[-1:] = [last, dataclasses.replace(last, iterations=2 * iterations)]
    return windows


def after_retiming(problem: Problem, state: FitState, iterations: int) -> list[Window]:
    start, end = state.choices.anchor, problem.whole.fitted - 1
    freedom = dataclasses.replace(_freedom(problem, state), maps=False)
    window = Window(start, end - start, iterations // 3 + 1, freedom, caution=math.inf)
    return [window] * ("period_matched" in state.kept)


def maps_by_synchronising(problem: Problem, state: FitState, iterations: int) -> list[Window]:
    """A one-frame prediction's error is local, and so says where a parameter differs."""
    end = problem.whole.fitted - 1
    length = min(end, round(4 * _cycle(problem)))
    settling = min(round(1.5 * _cycle(problem)), length // 2)
    freedom = Freedom(state=False, maps=True, synchronised=True)
    return [Window(0, length, iterations // 2, freedom, settling, caution=3.0)] * 3


def to_the_last_frame(problem: Problem, state: FitState, iterations: int) -> list[Window]:
    """Takes in the frames that were held back, so that forecasts start from the newest state."""
    end = problem.whole.recording.frames - 1
    start = max(state.choices.anchor, min(end - 1, end - round(3 * _cycle(problem))))
    caution = math.inf if state.kept.keys() & {"period_matched", "covariance"} else 0.01
    return [
        Window(start, end - start, iterations // 2 + 1, _freedom(problem, state), caution=caution)
    ]


def through_the_wall(problem: Problem, state: FitState, iterations: int) -> list[Window]:
    """Short windows roll on until the surfaces have told the inside; then long ones take over.

    What is wrong with a window's first state can mimic a wrong slow parameter, but fades within a
    cycle. So the long windows do not score their beginning, and each starts a little later, from
    the path of the one before.
    """
    end, first = problem.whole.fitted - 1, state.kept["first_anchor"]
    cycle = min(_cycle(problem), end / 3.5)
    freedom = Freedom(smoothing=1.0, shifts=True)

    def window(start: float, length: float, share: float, **options: Any) -> Window:
        begin = min(int(first) + round(start * cycle), end - 2)
        frames, count = (
            min(end - begin, max(1, round(length * cycle))),
            math.ceil(share * iterations),
        )
        settling = round(frames * (0.38 if length > 2 else 0.25)) if length > 0.7 else 0
        return Window(begin, frames, count, freedom, settling, **options)

    # Second-order steps leave no room to be coarse, and a gradient costs ten times a grid's.
    is_heart = bool(problem.whole.recording.cloud)
    early: Any = {"tie": 1e-3, "resolution": None if is_heart else COARSE, "restrained": True}
    settled = float(np.clip((end - first) / cycle - 3, 0.85, 2))
    rolling = [
        window(i / 6, 0.65, 1 / 3, caution=math.inf if i < 3 else 3, **early)
        for i in range(round(6 * settled))
    ]
    growth = [window(settled, length, 0.5, caution=1, **early) for length in (1, 1.3, 1.8)]
    if is_heart:
        last = (window(settled + i * 0.75, 1.5, 0.5, caution=0.3, **early) for i in range(3))
        return [*rolling[::2], *growth[:1], *last]
    # The slowest parameters move only once L-BFGS has long been left to itself.
    late = [
        window(settled + i / 12, 2.7, share, caution=1) for i, share in enumerate((1, 1, 4, 6), 1)
    ]
    sharper = dataclasses.replace(freedom, smoothing=0.7)
    return [
        *rolling,
        *growth,
        *(dataclasses.replace(w, tie=3e-5, resolution=1.8) for w in late[:2]),
        *(dataclasses.replace(w, freedom=sharper) for w in late[2:]),
    ]
