"""What a user may ask of a fit: the tables of a job that reach the recipes."""

import math
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hpcfit.inference.stages.adam_schedule import AdamSettings
from hpcfit.parallel.settings import DeviceSettings
from hpcfit.preparation.camera_settings import CameraSettings
from hpcfit.settings import MAX_MEMBERS, Count, NonNegative, Number, Positive, Table, Whole

DEFAULTS = 10

Names = Annotated[tuple[str, ...], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]
Choice = bool | Literal["auto"]


class ModelSettings(Table):
    name: str = "auto"
    guess: dict[str, Number] = {}
    fix: dict[str, Number] = {}
    free: Names = ()
    separate: Names | None = None
    bounds: dict[str, tuple[Number, Number]] = {}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for name in self.fix.keys() & {*self.free, *self.guess}:
            raise ValueError(f"{name} is fixed, so it cannot also be freed or guessed")
        for name in self.fix.keys() & set(self.separate or ()):
            raise ValueError(f"{name} is fixed, so it cannot also be separate")
        for name, (low, high) in self.bounds.items():
            if low >= high:
                raise ValueError(f"the bounds of {name} should be [low, high]")
        return self


class TissueSettings(Table):
    stencil: Literal["auto", 5, 9] = "auto"
    ring: bool = False
    mask: str | None = None
    particles: str | None = None
    extent: tuple[tuple[Number, Number], ...] | None = None
    anisotropic: Choice = "auto"
    fields: Literal["auto"] | Names = Field(default="auto", union_mode="left_to_right")
    field_width: Positive | None = None
    refine: Annotated[Count, Field(le=8)] | None = None
    enlarge: Choice = "auto"


class SourceSettings(Table):
    pacing: Choice = "auto"
    foci: Literal["auto"] | Annotated[Whole, Field(le=8)] = "auto"


class LearnedSettings(Table):
    prior: bool = False
    phase_prior: bool = False
    reproject: Whole = 0
    perceptual: NonNegative = 0.0
    prior_weights: str | None = None
    phase_prior_weights: str | None = None
    encoder_weights: str | None = None

    @property
    def is_used(self) -> bool:
        return bool(self.prior or self.phase_prior or self.perceptual)


class Site(Table):
    """A ball, a box or else the whole tissue. Positions are z, y, x; on particles, x, y, z."""

    centre: tuple[Number, ...] | None = None
    radius: Positive | None = None
    box: tuple[tuple[Number, Number], ...] | None = None

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if (self.centre is None) != (self.radius is None) or (self.centre and self.box):
            raise ValueError("give centre and radius, or box, or neither")
        return self


class StimulusSettings(Site):
    """Without an `amplitude`, it is twice the threshold."""

    amplitude: Number | None = None
    duration: Positive
    start: Number = 0.0
    period: Positive | None = None
    count: Count | None = None

    def acts_between(self, begin: float, end: float) -> bool:
        if not self.period:
            return begin - self.duration < self.start < end
        over = max(0, math.floor((begin - self.duration - self.start) / self.period) + 1)
        return over < (self.count or math.inf) and self.start + over * self.period < end

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.period is None and (self.count or 1) > 1:
            raise ValueError("more than one pulse needs a period")
        if self.period is not None and self.period < self.duration:
            raise ValueError("the period is shorter than the duration")
        return self


class SolverSettings(Table):
    name: Literal["auto", "fused", "rk4", "tsit5", "strang", "exponential"] = "auto"
    steps: Annotated[Count, Field(le=100_000)] | None = None
    tolerance: Positive = 1e-4


class FitSettings(Table):
    method: Literal["synchronise", "adam"] = "synchronise"
    rim: Whole | None = None
    refine: Choice = "auto"
    refine_iterations: Count = 60
    loss: Literal["auto", "squares", "huber"] = "auto"
    hold_back: Whole | None = None
    ladder: bool = False
    start_from: str | None = None
    standard_errors: Choice = "auto"


class EnsembleSettings(Table):
    members: Annotated[Count, Field(le=MAX_MEMBERS)] | None = None
    starts: str | None = None
    drop: bool = True


class Options(Table):
    """The files that some keys name are opened before a recipe sees them."""

    defaults: Annotated[Count, Field(le=DEFAULTS)] | None = None
    seed: Whole = 0
    recording: CameraSettings = CameraSettings()
    model: ModelSettings = ModelSettings()
    tissue: TissueSettings = TissueSettings()
    stimulus: tuple[StimulusSettings, ...] = ()
    sources: SourceSettings = SourceSettings()
    solver: SolverSettings = SolverSettings()
    fit: FitSettings = FitSettings()
    adam: AdamSettings = AdamSettings()
    learned: LearnedSettings = LearnedSettings()
    ensemble: EnsembleSettings = EnsembleSettings()
    devices: DeviceSettings = DeviceSettings()

    @property
    def later_defaults(self) -> bool:
        """Whether "auto" may choose what the first set of defaults did not have."""
        return self.defaults != 1

    @property
    def third_defaults(self) -> bool:
        """Likewise for what the second set did not have."""
        return self.defaults not in (1, 2)

    @property
    def fourth_defaults(self) -> bool:
        """Likewise for the third: whether the values may say how the file is to be read."""
        return self.defaults not in (1, 2, 3)

    @property
    def fifth_defaults(self) -> bool:
        """Likewise for the fourth."""
        return self.defaults not in (1, 2, 3, 4)

    @property
    def sixth_defaults(self) -> bool:
        """Whether a deep wall's phases are fitted, and a motion signal's own speeds."""
        return self.defaults not in (1, 2, 3, 4, 5)

    @property
    def seventh_defaults(self) -> bool:
        """Whether a wall's short windows converge and grow, and its long ones go on for longer."""
        return self.defaults not in (1, 2, 3, 4, 5, 6)

    @property
    def eighth_defaults(self) -> bool:
        """Whether scars and uneven beats are found, and a wave's height fades with the light."""
        return self.defaults not in (1, 2, 3, 4, 5, 6, 7)

    @property
    def ninth_defaults(self) -> bool:
        """Whether traces are paced, calcium has a model, and hidden rotors are tried twice."""
        return self.defaults not in (1, 2, 3, 4, 5, 6, 7, 8)

    @property
    def tenth_defaults(self) -> bool:
        """Whether the filter's waves keep their pace when it goes to a finer grid."""
        return self.defaults not in (1, 2, 3, 4, 5, 6, 7, 8, 9)
