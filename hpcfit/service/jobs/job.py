"""A job: the options of a fit, with its files and the service's own tables. See docs/jobs.md."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from hpcfit.preparation.camera_settings import CameraSettings, Polarity, Signal
from hpcfit.priors.settings import TrainSettings
from hpcfit.recipes.options import Names, Options, StimulusSettings
from hpcfit.settings import Count, NonNegative, Number, Positive, Table, Whole

FORMAT_VERSION = 1
MAX_SIMULATED_CELLS = 2**28
MAX_RECORDINGS = 32
FIRST_LABEL = "1"
RANGE = r"(-?\d{1,10})?:(-?\d{1,10})?"


def _as_text(choice: Any) -> Any:
    return str(choice) if type(choice) is int else choice


def _is_a_range(text: str) -> str:
    if not re.fullmatch(rf"{RANGE}(:([1-9]\d{{0,9}})?)?", text := text.replace(" ", "")):
        raise ValueError("should be FIRST:END or FIRST:END:STEP, as in 100:250 or 0:600:2")
    return text


def _is_a_box(text: str) -> str:
    if text and not re.fullmatch(rf"{RANGE}(,{RANGE}){{0,2}}", text := text.replace(" ", "")):
        raise ValueError("should be Y0:Y1,X0:X1, as in 0:100,20:80")
    return text


Choice = Annotated[str, BeforeValidator(_as_text)]
FrameRange = Annotated[str, AfterValidator(_is_a_range)]
Box = Annotated[str, AfterValidator(_is_a_box)]


class RecordingSettings(CameraSettings):
    path: str | None = None
    var: str | None = None
    dx: Positive | None = None
    dt: Positive | None = None
    frames: FrameRange = ":"
    crop: Box | None = None
    time_axis: Annotated[int, Field(ge=-6, le=5)] | None = None
    channel: Choice | None = None
    position: Choice | None = None
    interleaved: Annotated[Count, Field(le=16)] | None = None
    colour_map: str = "auto"

    @property
    def frame_range(self) -> slice:
        return _as_slice(self.frames)

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(map(_as_slice, self.crop.split(","))) if self.crop else ()


class FurtherRecording(Table):
    """Another of the same tissue. A key that is not given is the first recording's."""

    path: str
    var: str | None = None
    dt: Positive | None = None
    frames: FrameRange | None = None
    crop: Box | None = None
    channel: Choice | None = None
    position: Choice | None = None
    polarity: Polarity | None = None
    signal: Signal | None = None
    stimulus: tuple[StimulusSettings, ...] | None = None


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
    further: Annotated[dict[str, FurtherRecording], Field(max_length=MAX_RECORDINGS - 1)] | None = (
        None
    )
    simulate: SimulateSettings | None = None
    checkpoint: CheckpointSettings = CheckpointSettings()
    study: StudySettings | None = None
    train: TrainSettings | None = None

    @property
    def options(self) -> Options:
        return Options.model_construct(
            **{name: getattr(self, name) for name in Options.model_fields}
        )

    def each_recording(self) -> dict[str, Self]:
        """By its label, the job with that one alone."""
        alone: dict[str, Any] = {"further": None}
        jobs = {FIRST_LABEL: self.model_copy(update=alone)}
        for label, each in (self.further or {}).items():
            keys = each.model_dump(exclude_none=True, exclude={"stimulus"})
            own = {
                "recording": self.recording.model_copy(update=keys),
                "stimulus": self.stimulus if each.stimulus is None else each.stimulus,
            }
            jobs[label] = self.model_copy(update=alone | own)
        return jobs

    def with_model(self, name: str) -> Self:
        return self.model_copy(update={"model": self.model.model_copy(update={"name": name})})

    def for_fitting(self) -> Self:
        """Without the simulation's table, so that no fit can see the truth."""
        return self.model_copy(update={"simulate": None})

    @field_validator("further")
    @classmethod
    def _in_order(cls, further: dict[str, Any] | None) -> dict[str, Any] | None:
        """A label names a folder. Checkpoints depend on the order, so the file's must not count."""
        labels = [FIRST_LABEL, *(label.lower() for label in further or ())]
        for label in labels:
            if not re.fullmatch("[a-z0-9_-]{1,40}", label):
                raise ValueError(
                    f"a label has up to 40 letters, digits, - and _; not {label!r:.60}"
                )
            if labels.count(label) > 1:
                raise ValueError(f"the label '{label}' is taken")
        return further and dict(sorted(further.items(), key=lambda item: item[0].zfill(40)))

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

FURTHER_PATH = re.compile(r"further\.[^.]+\.path")
"""The keys of more such files."""

MODEL_KEYS = ("model.name", "simulate.model")
"""Each holds a built-in model's name, or a file's."""

RESOURCE_TABLES = ("devices", "checkpoint")
"""These may change when a run resumes."""
