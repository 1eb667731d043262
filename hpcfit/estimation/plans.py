"""Which windows each kind of recording is refined over."""

import dataclasses
import math

from hpcfit.estimation.problem import Problem
from hpcfit.estimation.replay import UNBIASED
from hpcfit.estimation.state import FitState
from hpcfit.estimation.windows import Freedom, Window, growing

COARSE = 2.2  # the time step's resolution while a hidden state is still far off


def _cycle(problem: Problem) -> float:
    return problem.scales.cycle / problem.whole.recording.dt


def _freedom(problem: Problem, state: FitState) -> Freedom:
    """Of a free run that an exact recording does not pin down."""
    rough = problem.scales.noisy or problem.scales.sparse
    return Freedom(
        maps=bool(problem.spaces[state.choices.model].mapped),
        smoothing=float(rough),
        shifts=True,
        perceptual=problem.perceptual,
    )


def free_run(
    problem: Problem, state: FitState, wanted: bool | None, iterations: int, plain: bool = False
) -> list[Window]:
    """With `wanted` None, only where the synchronised fit is inexact. A `plain` one never shifts."""
    members, start, end = state.members, state.choices.anchor, problem.whole.fitted - 1
    mapped = bool(problem.spaces[state.choices.model].mapped)
    inexact = members.loss[members.best] > UNBIASED and not (mapped and not problem.scales.noisy)
    if not (inexact or problem.perceptual if wanted is None else wanted):
        return []
    if plain:
        return growing(start, end, iterations, Freedom(smoothing=float(problem.scales.noisy)))
    if problem.whole.driven:
        whole = Window(0, end, iterations, Freedom(state=False, maps=True), tie=0.05)
        return [whole] * 2 * mapped
    windows = growing(start, end, iterations // 2, _freedom(problem, state))
    return [*windows, dataclasses.replace(windows[-1], iterations=iterations)]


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
    return [Window(start, end - start, iterations // 2, _freedom(problem, state))]


def through_the_wall(problem: Problem, state: FitState, iterations: int) -> list[Window]:
    """Short windows roll on until the surfaces have told the inside; then long ones take over.

    What is wrong with a window's first state can mimic a wrong slow parameter, but fades within a
    cycle. So the long windows do not score their beginning, and each starts a little later, from
    the path of the one before.
    """
    end, first = problem.whole.fitted - 1, state.kept["first_anchor"]
    cycle = min(_cycle(problem), end / 3)
    freedom = Freedom(smoothing=1.0, shifts=True)

    def window(start: float, length: float, share: float, **options: float) -> Window:
        begin = min(int(first) + round(start * cycle), end - 2)
        frames, count = (
            min(end - begin, max(1, round(length * cycle))),
            math.ceil(share * iterations),
        )
        settling = round(frames * (0.38 if length > 2 else 0.25)) if length > 0.7 else 0
        return Window(begin, frames, count, freedom, settling, **options)

    early = {"tie": 1e-3, "resolution": COARSE}
    late = (window(0.85 + i / 12, 2.6, 1, caution=1, tie=1e-4 / 3**i) for i in range(1, 6))
    return [
        *(window(i / 6, 0.65, 1 / 3, caution=math.inf if i < 3 else 10, **early) for i in range(5)),
        *(window(0.85, length, 0.5, caution=10, **early) for length in (1, 1.3, 1.8)),
        *(dataclasses.replace(w, resolution=1.8) if i < 2 else w for i, w in enumerate(late)),
    ]
