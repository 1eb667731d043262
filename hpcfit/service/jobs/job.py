"""A job: the options of a fit, with its files and the service's own tables. See docs/jobs.md."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hpcfit.preparation.camera_settings import CameraSettings
from hpcfit.priors.settings import TrainSettings
from hpcfit.recipes.options import Names, Options, StimulusSettings
from hpcfit.settings import Count, NonNegative, Number, Positive, Table, Whole

FORMAT_VERSION = 1
MAX_SIMULATED_CELLS = 2**28
RANGE = r"(-?\d{1,10})?:(-?\d{1,10})?"


class RecordingSettings(CameraSettings):
    path: str | None = None
    var: str | None = None
    dx: Positive | None = None
    dt: Positive | None = None
    frames: str = ":"
    crop: str | None = None
    time_axis: Annotated[int, Field(ge=-6, le=5)] | None = None
    channel: str | None = None
    position: str | None = None
    interleaved: Annotated[Count, Field(le=16)] | None = None
    colour_map: str = "auto"

    @field_validator("channel", "position", mode="before")
    @classmethod
    def _as_text(cls, choice: Any) -> Any:
        return str(choice) if type(choice) is int else choice

    @field_validator("frames")
    @classmethod
    def _is_a_range(cls, text: str) -> str:
        if not re.fullmatch(rf"{RANGE}(:([1-9]\d{{0,9}})?)?", text := text.replace(" ", "")):
            raise ValueError("should be FIRST:END or FIRST:END:STEP, as in 100:250 or 0:600:2")
        return text

    @field_validator("crop")
    @classmethod
    def _is_a_box(cls, text: str | None) -> str | None:
        if text and not re.fullmatch(rf"{RANGE}(,{RANGE}){{0,2}}", text := text.replace(" ", "")):
            raise ValueError("should be Y0:Y1,X0:X1, as in 0:100,20:80")
        return text

    @property
    def frame_range(self) -> slice:
        return _as_slice(self.frames)

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(map(_as_slice, self.crop.split(","))) if self.crop else ()


def _as_slice(text: str) -> slice:
    return slice(*(int(end) if end else None for end in text.split(":")))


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
        if self.observe == "surfaces" and len(self.shape) != 3:
            raise ValueError("only a 3D tissue has surfaces to observe")
        return self


class CheckpointSettings(Table):
    seconds: NonNegative = 45.0


class StudySettings(Table):
    """Every combination of a recording, a seed and the swept keys' values is one run."""

    recordings: Names = ()
    seeds: tuple[Whole, ...] = ()
    sweep: dict[str, Any] = {}
    throttle: Count | None = None


class Job(Options):
    format_version: Annotated[int, Field(ge=1, le=FORMAT_VERSION)] = FORMAT_VERSION
    recording: RecordingSettings = RecordingSettings()
    simulate: SimulateSettings | None = None
    checkpoint: CheckpointSettings = CheckpointSettings()
    study: StudySettings | None = None
    train: TrainSettings | None = None

    @property
    def options(self) -> Options:
        return Options.model_construct(
            **{name: getattr(self, name) for name in Options.model_fields}
        )

    def with_model(self, name: str) -> Self:
        return self.model_copy(update={"model": self.model.model_copy(update={"name": name})})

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
    "learned.phase_prior_weights",
    "learned.encoder_weights",
)
"""Files that a job names. A run compares their content, so they may move."""

MODEL_KEYS = ("model.name", "simulate.model")
"""Each holds a built-in model's name, or a file's."""

RESOURCE_TABLES = ("devices", "checkpoint")
"""These may change when a run resumes."""
