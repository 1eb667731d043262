"""Every key of a job file. docs/jobs.md describes them for users."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from hpcfit.estimation.schedule import AdamSettings
from hpcfit.priors.settings import TrainSettings
from hpcfit.recordings.camera_settings import CameraSettings
from hpcfit.settings import Count, NonNegative, Number, Positive, Table, Whole

FORMAT_VERSION = 1
DEFAULTS = 2
MAX_MEMBERS = 100_000
MAX_SIMULATED_CELLS = 2**28

Names = Annotated[tuple[str, ...], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]
Choice = bool | Literal["auto"]


class RecordingSettings(CameraSettings):
    path: str | None = None
    var: str | None = None
    dx: Positive | None = None
    dt: Positive | None = None
    frames: str = ":"
    time_axis: Annotated[int, Field(ge=-4, le=3)] | None = None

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
    guess: dict[str, Number] = {}
    fix: dict[str, Number] = {}
    free: Names = ()
    bounds: dict[str, tuple[Number, Number]] = {}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for name in self.fix.keys() & {*self.free, *self.guess}:
            raise ValueError(f"{name} is fixed, so it cannot also be freed or guessed")
        lows = {name: low for name, (low, _) in self.bounds.items()}
        for table, values in (("guess", self.guess), ("bounds", lows), ("fix", self.fix)):
            for name in values.keys() - {"fibre_angle"}:
                if values[name] < 0 or (values[name] == 0 and table != "fix"):
                    raise ValueError(f"{table}.{name} should be greater than 0")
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
    reproject: Whole = 0
    perceptual: NonNegative = 0.0
    prior_weights: str | None = None
    encoder_weights: str | None = None


class StimulusSettings(Table):
    """A ball, a box or else the whole tissue. Positions are z, y, x; on particles, x, y, z."""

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
    model: str | None = None
    dx: Positive | None = None
    dt: Positive
    frames: Annotated[Count, Field(le=10**7)]
    parameters: dict[str, Number] = {}
    stimulus: tuple[StimulusSettings, ...] = ()
    start: Literal["rest", "focal", "pulse", "spiral", "multi-spiral", "scroll"] = "spiral"
    rotors: Annotated[Count, Field(le=1000)] = 4
    spin_up: NonNegative = 0.0
    observe: Literal["all", "electrodes", "surfaces", "epicardium"] = "all"
    electrode_spacing: Count = 4
    noise: NonNegative = 0.0
    hidden: bool = False

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if math.prod(self.shape) > MAX_SIMULATED_CELLS:
            raise ValueError(f"shape is past the limit of {MAX_SIMULATED_CELLS:,} cells")
        for name, value in self.parameters.items():
            if value < 0 and name != "fibre_angle":
                raise ValueError(f"parameters.{name} should not be negative")
        if self.observe == "surfaces" and len(self.shape) != 3:
            raise ValueError("only a 3D tissue has surfaces to observe")
        return self


class SolverSettings(Table):
    name: Literal["auto", "fused", "rk4", "tsit5", "strang"] = "auto"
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
    defaults: Annotated[Count, Field(le=DEFAULTS)] | None = None
    seed: Whole = 0
    recording: RecordingSettings = RecordingSettings()
    model: ModelSettings = ModelSettings()
    tissue: TissueSettings = TissueSettings()
    stimulus: tuple[StimulusSettings, ...] = ()
    sources: SourceSettings = SourceSettings()
    simulate: SimulateSettings | None = None
    solver: SolverSettings = SolverSettings()
    fit: FitSettings = FitSettings()
    adam: AdamSettings = AdamSettings()
    learned: LearnedSettings = LearnedSettings()
    ensemble: EnsembleSettings = EnsembleSettings()
    devices: DeviceSettings = DeviceSettings()
    checkpoint: CheckpointSettings = CheckpointSettings()
    study: StudySettings | None = None
    train: TrainSettings | None = None

    @property
    def chooses(self) -> bool:
        """Whether "auto" may choose what the first set of defaults did not have."""
        return self.defaults != 1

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


PATH_KEYS = (
    "recording.path",
    "tissue.mask",
    "tissue.particles",
    "ensemble.starts",
    "fit.start_from",
    "learned.prior_weights",
    "learned.encoder_weights",
)
"""Files that a job names. A run compares their content, so they may move."""

RESOURCE_TABLES = ("devices", "checkpoint")
"""These may change when a run resumes."""
