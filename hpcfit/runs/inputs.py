"""Opens and checks everything that a fit reads. No device is touched."""

from dataclasses import dataclass
from pathlib import Path

from hpcfit.errors import InputError
from hpcfit.estimation.space import ParameterSpace
from hpcfit.models import all_models, get_model
from hpcfit.models.model import Model
from hpcfit.recordings import conditioning
from hpcfit.recordings.readers import MIN_FRAMES, open_recording
from hpcfit.recordings.recording import Recording
from hpcfit.recordings.survey import Activity, Scales, measure_scales
from hpcfit.runs.job import Job
from hpcfit.runs.start_table import read_starts
from hpcfit.runs.tissues import with_tissue

AUTO_MODELS = ("aliev-panfilov", "mitchell-schaeffer")
DEFAULT_MEMBERS = {"synchronise": 8, "adam": 1}
SEARCHED_CYCLES = 8


@dataclass(frozen=True)
class Inputs:
    recording: Recording
    patch: Recording
    scales: Scales
    spaces: dict[str, ParameterSpace]
    guesses: list[dict[str, float]]
    conditioning: str

    def describe(self) -> list[str]:
        recording, scales = self.recording, self.scales
        size = " x ".join(map(str, recording.shape)) or "1"
        speed = f", speed {scales.speed:.3g}" if recording.shape else ""
        return [
            f"recording: {recording.name}; {recording.frames} frames of {size} cells",
            f"conditioning: {self.conditioning}",
            f"waves: duration {scales.duration:.3g}{speed}, noise {scales.noise:.1g}",
            f"members: {len(self.guesses)}, for {' or '.join(self.spaces)}",
        ]


def read_inputs(job: Job) -> Inputs:
    guesses = _guesses(job)
    models = _candidate_models(job, guesses)
    recording = _open(job)
    activity = Activity.of(recording)
    region = activity.busiest_patch()
    settings, raw = job.recording, recording.crop(region=region)
    decided = "none"
    if settings.condition is True or (
        settings.condition == "auto"
        and (settings.polarity == "down" or not conditioning.looks_scaled(raw))
    ):
        decision = conditioning.decide(raw, settings.polarity, settings.drift)
        recording, decided = conditioning.apply(recording, decision), decision.describe()
    scales = measure_scales(recording.crop(region=region))
    patch = recording.crop(region=activity.busiest_patch(min(4 * scales.reach(recording), 128)))
    patch = patch.crop(slice(max(100, round(SEARCHED_CYCLES * scales.cycle / patch.dt))))

    fix = job.model.fix if recording.shape else {"D": 0.0} | job.model.fix
    spaces = {
        model.name: ParameterSpace.create(
            model, scales, guesses, fix, job.model.free, job.model.bounds
        )
        for model in models
    }
    return Inputs(recording, patch, scales, spaces, guesses, decided)


def _open(job: Job) -> Recording:
    settings = job.recording
    if settings.path is None:
        raise InputError("recording.path: the job names no recording to fit")
    whole = open_recording(
        Path(settings.path), settings.var, settings.dx, settings.dt, settings.time_axis
    )
    wanted = settings.frame_range
    recording = whole.crop(wanted)
    if any(abs(end or 0) > whole.frames for end in (wanted.start, wanted.stop)):
        raise InputError(
            f"{whole.name}: --frames {settings.frames} is past its {whole.frames} frames"
        )
    if recording.frames < MIN_FRAMES:
        raise InputError(
            f"{whole.name}: --frames {settings.frames} leaves {recording.frames} frame(s); "
            f"a fit needs at least {MIN_FRAMES}"
        )
    if job.fit.method == "adam":
        needed = max(horizon.start + horizon.length for horizon in job.adam.schedule()) + 1
        if needed > recording.frames:
            raise InputError(
                f"{whole.name}: the schedule needs {needed} frames and there are "
                f"{recording.frames}; set shorter adam.horizons"
            )
    return with_tissue(recording, job)


def _guesses(job: Job) -> list[dict[str, float]]:
    """One a member. model.guess starts the first, and fills in every row of a table."""
    rows = [job.model.guess]
    if job.ensemble.starts:
        names = dict.fromkeys(n for model in all_models().values() for n in model.parameter_names)
        rows = [job.model.guess | row for row in read_starts(Path(job.ensemble.starts), names)]
    count = job.ensemble.members or (
        len(rows) if job.ensemble.starts else DEFAULT_MEMBERS[job.fit.method]
    )
    return (rows + [{}] * count)[:count]


def _candidate_models(job: Job, guesses: list[dict[str, float]]) -> list[Model]:
    """The named model, or else those that have every parameter that the job mentions."""
    settings = job.model
    mentioned = {
        "model.guess": list(settings.guess),
        "model.fix": list(settings.fix),
        "model.free": list(settings.free),
        "model.bounds": list(settings.bounds),
        job.ensemble.starts or "": sorted({name for guess in guesses for name in guess}),
    }
    names = {name for group in mentioned.values() for name in group}
    models = [get_model(n) for n in (AUTO_MODELS if settings.name == "auto" else [settings.name])]
    likeliest = min(models, key=lambda model: len(names - set(model.parameter_names)))
    for where, group in mentioned.items():
        likeliest.check_names(group, where)
    suitable = [model for model in models if names <= set(model.parameter_names)]
    return suitable[:1] if job.fit.method == "adam" else suitable
