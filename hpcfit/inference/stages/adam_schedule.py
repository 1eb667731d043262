"""The settings of the paper's method: horizons, learning rates, losses and first states."""

from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from hpcfit.settings import Count, NonNegative, Positive, Table, Whole

MAX_HORIZONS = 100_000

Beta = Annotated[NonNegative, Field(le=0.999999)]  # nearer to 1, float32 would round it there


class Horizons(Table):
    """`count` horizons of `length` frame intervals, each `stride` frames after the one before.

    A stride of 0 warms up in place, 1 rolls, and `length` makes them consecutive.
    """

    length: Count
    epochs: Count
    count: Count = 1
    stride: Whole = 1


PRESETS = {
    "paper-2d": [
        Horizons(length=length, epochs=epochs, count=10)
        for length, epochs in ((10, 600), (20, 800), (40, 1000))
    ],
    "paper-3d": [
        *(Horizons(length=length, epochs=2000, stride=0) for length in (20, 25, 30, 35)),
        Horizons(length=40, epochs=2000, count=51),
    ],
    "paper-culture": [
        *(Horizons(length=length, epochs=600, stride=0) for length in (10, 20, 30, 40)),
        Horizons(length=50, epochs=1200, count=10),
    ],
}


class Horizon(NamedTuple):
    start: int
    length: int
    epochs: int
    is_fine: bool = False  # whether its time step is accurate, and not only stable


class LossWeights(Table):
    observation: NonNegative = 1.0
    range: NonNegative = 1.0
    smoothness: NonNegative = 0.0
    phase: NonNegative = 0.0


class AdamSettings(Table):
    preset: Literal["paper-2d", "paper-3d", "paper-culture"] | None = None
    horizons: tuple[Horizons, ...] = ()
    passes: Annotated[Count, Field(le=100)] = 1
    rate: Positive = 1e-3
    final_rate: Positive = 1e-5
    decay: Literal["constant", "linear", "exponential"] = "constant"
    decay_over: Literal["horizon", "schedule"] = "horizon"
    relative_rate: Positive | None = None
    betas: tuple[Beta, Beta] = (0.9, 0.999)
    epsilon: Annotated[Positive, Field(ge=1e-18)] = 1e-8
    whiten: bool = False
    fine_horizons: Whole = 0
    voltage_start: Literal["observed", "interpolated", "perlin"] = "observed"
    hidden_start: Literal["scaled", "added", "zero", "one", "noise"] = "scaled"
    start_noise: NonNegative = 0.1
    loss: LossWeights = LossWeights()

    @model_validator(mode="after")
    def _one_schedule(self) -> Self:
        if self.preset and self.horizons:
            raise ValueError("give either preset or horizons, not both")
        if self.passes * sum(block.count for block in self.horizons) > MAX_HORIZONS:
            raise ValueError(f"a schedule may have at most {MAX_HORIZONS:,} horizons")
        return self

    def schedule(self) -> list[Horizon]:
        start, horizons = 0, []
        for block in self.horizons or PRESETS[self.preset or "paper-2d"]:
            for _ in range(block.count):
                horizons.append(Horizon(start, block.length, block.epochs))
                start += block.stride
        horizons *= self.passes
        first_fine = len(horizons) - self.fine_horizons
        return [each._replace(is_fine=n >= first_fine) for n, each in enumerate(horizons)]
