"""The spans of frames that refinement by gradients works through, for each kind of recording."""

from dataclasses import dataclass

GROWTH = (0.25, 0.55, 1.0)  # a long run from a poor start would only meet a local minimum


@dataclass(frozen=True)
class Freedom:
    """What moves in a window. Each distinct value is compiled.

    A `state` that does not move is the observer's own first one. Its changes are blurred over
    `smoothing` cells, and with `shifts` it may also slide along its own path, as fronts must.
    """

    state: bool = True
    maps: bool = False
    synchronised: bool = False
    smoothing: float = 0.0
    shifts: bool = False
    perceptual: float = 0.0


@dataclass(frozen=True)
class Window:
    """Errors count for little in the first `settling` frames, and `tie` weighs the state's change.

    `caution` holds the parameters back, relative to the error that remains; infinity fixes them.
    """

    start: int
    length: int
    iterations: int
    freedom: Freedom
    settling: int = 0
    tie: float = 0.0
    caution: float = 0.01
    restrained: bool = False  # whether that caution is also a penalty, and not only a scale
    resolution: float | None = None  # of the time step, if not the problem's


def growing(start: int, end: int, iterations: int, freedom: Freedom) -> list[Window]:
    lengths = (max(1, round(share * (end - start))) for share in GROWTH)
    return [Window(start, length, iterations, freedom) for length in lengths]
