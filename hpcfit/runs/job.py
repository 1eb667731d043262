"""Every key of a job file. docs/jobs.md describes them for users."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from hpcfit.estimation.schedule import AdamSettings
from hpcfit.settings import Count, NonNegative, Number, Positive, Table, Whole

FORMAT_VERSION = 1
MAX_MEMBERS = 100_000
MAX_SIMULATED_CELLS = 2**28

Names = Annotated[tuple[str, ...], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]


class RecordingSettings(Table):
    path: str | None = None
    var: str | None = None
    dx: Positive | None = None
    dt: Positive | None = None
    frames: str = ":"
    time_axis: Annotated[int, Field(ge=-4, le=3)] | None = None
    condition: bool | Literal["auto"] = "auto"
    polarity: Literal["auto", "up", "down"] = "auto"
    drift: bool = True

    @field_validator("frames")
    @classmethod
    def _is_a_range(cls, text: str) -> str:
        if not re.fullmatch(r"(-?\d{1,10})?:(-?\d{1,10})?", text := text.replace(" ", "")):
            raise ValueError("should be FIRST:END, as in 100:250")
        return text

    @property
    def frame_range(self) -> slice:
        return slice(*(int(end) if end else None for end in self.frames.split(":")))


class ModelSettings(Table):
    name: str = "auto"
    guess: dict[str, Positive] = {}
    fix: dict[str, NonNegative] = {}
    free: Names = ()
    bounds: dict[str, tuple[Positive, Positive]] = {}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for name in self.fix.keys() & {*self.free, *self.guess}:
            raise ValueError(f"{name} is fixed, so it cannot also be freed or guessed")
        for name, (low, high) in self.bounds.items():
            if low >= high:
                raise ValueError(f"the bounds of {name} should be [low, high]")
        return self


class TissueSettings(Table):
    stencil: Literal["auto", 5, 9] = "auto"
    ring: bool = False
    mask: str | None = None


class StimulusSettings(Table):
    """A ball, a box or, with neither, the whole tissue. Positions are in the order z, y, x."""

    amplitude: Number
    duration: Positive
    start: Number = 0.0
    period: Positive | None = None
    count: Count | None = None
    centre: tuple[Number, ...] | None = None
    radius: Positive | None = None
    box: tuple[tuple[Number, Number], ...] | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.centre is None) != (self.radius is None) or (self.centre and self.box):
            raise ValueError("give centre and radius, or box, or neither")
        if self.period is None and (self.count or 1) > 1:
            raise ValueError("more than one pulse needs a period")
        if self.period is not None and self.period < self.duration:
            raise ValueError("the period is shorter than the duration")
        return self


class SimulateSettings(Table):
    shape: Annotated[tuple[Annotated[Count, Field(ge=2)], ...], Field(max_length=3)] = (128, 128)
    dx: Positive
    dt: Positive
    frames: Annotated[Count, Field(le=10**7)]
    parameters: dict[str, NonNegative] = {}
    start: Literal["rest", "focal", "pulse", "spiral", "multi-spiral", "scroll"] = "spiral"
    rotors: Annotated[Count, Field(le=1000)] = 4
    spin_up: NonNegative = 0.0
    observe: Literal["all", "electrodes", "surfaces"] = "all"
    electrode_spacing: Count = 4
    noise: NonNegative = 0.0
    hidden: bool = False

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if math.prod(self.shape) > MAX_SIMULATED_CELLS:
            raise ValueError(f"shape is past the limit of {MAX_SIMULATED_CELLS:,} cells")
        if self.observe == "surfaces" and len(self.shape) != 3:
            raise ValueError("only a 3D tissue has surfaces to observe")
        return self


class SolverSettings(Table):
    name: Literal["auto", "fused", "rk4", "tsit5"] = "auto"
    steps: Annotated[Count, Field(le=100_000)] | None = None
    tolerance: Positive = 1e-4


class FitSettings(Table):
    method: Literal["synchronise", "adam"] = "synchronise"
    rim: Whole | None = None
    refine: bool | Literal["auto"] = "auto"
    refine_iterations: Count = 60


class EnsembleSettings(Table):
    members: Annotated[Count, Field(le=MAX_MEMBERS)] | None = None
    starts: str | None = None
    drop: bool = True


class DeviceSettings(Table):
    count: Annotated[Count, Field(le=4096)] | None = None
    groups: Count | None = None
    split: tuple[Count, ...] | None = None
    halo: Count = 4
    memory_gb: Positive | None = None


class CheckpointSettings(Table):
    seconds: NonNegative = 45.0


class StudySettings(Table):
    """Every combination of a recording, a seed and the swept keys' values is one run."""

    recordings: Names = ()
    seeds: tuple[Whole, ...] = ()
    sweep: dict[str, Any] = {}
    throttle: Count | None = None


class Job(Table):
    format_version: Annotated[int, Field(ge=1, le=FORMAT_VERSION)] = FORMAT_VERSION
    seed: Whole = 0
    recording: RecordingSettings = RecordingSettings()
    model: ModelSettings = ModelSettings()
    tissue: TissueSettings = TissueSettings()
    stimulus: tuple[StimulusSettings, ...] = ()
    simulate: SimulateSettings | None = None
    solver: SolverSettings = SolverSettings()
    fit: FitSettings = FitSettings()
    adam: AdamSettings = AdamSettings()
    ensemble: EnsembleSettings = EnsembleSettings()
    devices: DeviceSettings = DeviceSettings()
    checkpoint: CheckpointSettings = CheckpointSettings()
    study: StudySettings | None = None

    def for_fitting(self) -> Self:
        """Without the simulation's table, so that no fit can see the truth."""
        return self.model_copy(update={"simulate": None})

    @model_validator(mode="before")
    @classmethod
    def _upgrade(cls, data: Any) -> Any:
        """Refuses a later format before its keys look misspelt, and lets [adam] pick its method."""
        version = data.get("format_version", FORMAT_VERSION)
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise ValueError(f"format_version {version!r} needs a later release of hpcfit")
        fit = data.get("fit", {})
        if "adam" in data and isinstance(fit, dict):
            return data | {"fit": {"method": "adam"} | fit}
        return data


PATH_KEYS = ("recording.path", "tissue.mask", "ensemble.starts")
"""Files that a job names. A run compares their content, so they may move."""

RESOURCE_TABLES = ("devices", "checkpoint")
"""These may change when a run resumes."""
