"""Opens and checks everything that a fit reads. No device is touched."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

from hpcfit.errors import InputError
from hpcfit.estimation.space import ParameterSpace
from hpcfit.models import all_models, get_model
from hpcfit.models.fibres import with_fibres
from hpcfit.models.model import Model, Parameter
from hpcfit.recordings import resampling
from hpcfit.recordings.likeness import as_a_cable
from hpcfit.recordings.recording import Recording
from hpcfit.recordings.survey import Activity
from hpcfit.runs.job import Job
from hpcfit.runs.observing import Observed, observe
from hpcfit.runs.result import load
from hpcfit.runs.sources import HiddenFoci, Paced, Source
from hpcfit.runs.start_table import read_starts
from hpcfit.runs.tissues import check_stimuli

AUTO_MODELS = ("aliev-panfilov", "mitchell-schaeffer")
TRIANGULAR = "fenton-karma"  # alone in making the action potentials of small hearts
SEARCHED_CYCLES = 8
DRIVEN_CYCLES = 3
DRIVEN_SIDE = 8
CAMERA = (
    Parameter("camera_gain", 1.0, (0.6, 1.6), (1, 1), auxiliary=True),
    Parameter("camera_offset", 0.0, (-0.3, 0.3), (0, 0), unit=0.5, auxiliary=True),
)


@dataclass(frozen=True)
class Inputs:
    """A `driven` fit never synchronises: its `source` brings every wave about."""

    observed: Observed
    patch: Recording
    spaces: dict[str, ParameterSpace]
    guesses: list[dict[str, float]]
    source: Source | None
    driven: bool

    @property
    def recording(self) -> Recording:
        return self.observed.recording

    @property
    def is_splittable(self) -> bool:
        """Couplings, maps, offsets and margins are not exchanged between a grid's blocks."""
        space, recording = next(iter(self.spaces.values())), self.recording
        extras = "D_ani" in space.model.parameter_names or recording.offsets is not None
        return not space.mapped and (bool(recording.cloud) or not (extras or self.observed.margins))

    def describe(self) -> list[str]:
        lines = self.observed.describe()
        if isinstance(self.source, HiddenFoci):
            lines.append(f"foci: {len(self.source.guesses[0].sites)}, to be located")
        return [*lines, f"members: {len(self.guesses)}, for {' or '.join(self.spaces)}"]


def read_inputs(job: Job) -> Inputs:
    job = _with_earlier_result(job)
    rows = _guessed_rows(job)
    models = _candidate_models(job, rows)
    observed = observe(job)
    recording, scales = observed.recording, observed.scales
    check_stimuli(job.stimulus, recording)
    _check_method(job, observed)
    source: Source | None = HiddenFoci.find(job, observed)
    if observed.pacing:
        source = Paced(observed.pacing, scales.rise, recording.dt)
    driven = isinstance(source, HiddenFoci) or (bool(source) and scales.noisy)
    is_tissue = bool(
        driven and observed.is_camera and recording.is_sheet and job.fit.method != "adam"
    )

    if is_tissue and len(models) == len(AUTO_MODELS) and not any(_mentions(job, rows).values()):
        models.append(get_model(TRIANGULAR))
    extras = [
        *(source.parameters() if source else ()),
        *CAMERA * (observed.is_camera and job.chooses),
    ]
    models = [_with_tissue(model, job, recording, is_tissue).extended(*extras) for model in models]
    mapped = ("D",) * is_tissue if job.tissue.fields == "auto" else job.tissue.fields
    for where, names in _mentions(job, rows).items():
        models[0].check_names(names, where)
    fix = job.model.fix if recording.shape else {"D": 0.0} | job.model.fix
    count = job.ensemble.members or _default_members(job, rows, observed, models[0])
    guesses = [
        (source.guess(0 if job.ensemble.drop else i) if source else {}) | row
        for i, row in enumerate((rows + [{}] * count)[:count])
    ]
    width = _map_width(job, observed) if mapped else 0.0
    spaces = {
        model.name: dataclasses.replace(
            ParameterSpace.create(model, scales, guesses, fix, job.model.free, job.model.bounds),
            mapped=tuple(mapped),
            map_width=width,
        )
        for model in models
    }
    return Inputs(observed, _patch(observed, source, driven), spaces, guesses, source, driven)


def _patch(observed: Observed, source: Source | None, driven: bool) -> Recording:
    """Where starts are searched."""
    recording, scales = observed.recording, observed.scales
    cycles = DRIVEN_CYCLES if driven else SEARCHED_CYCLES
    frames = slice(min(observed.fitted, max(100, round(cycles * scales.cycle / recording.dt))))
    if recording.cloud:
        across = 1 / source.guesses[0].slowness if isinstance(source, HiddenFoci) else scales.speed
        return as_a_cable(recording.crop(slice(observed.fitted)), scales, across)
    if driven:
        resolved = int(scales.rise_length / min(recording.spacing) / 2.5)
        factor = max(1, min(resolved, min(recording.shape) // DRIVEN_SIDE))
        return resampling.binned(recording.crop(frames), factor)
    if observed.depth:
        recording = recording.layer(Activity.of(recording).seen)
    side = min(4 * scales.reach(recording), 128)
    return recording.crop(frames, Activity.of(recording).busiest_patch(side))


def _with_tissue(model: Model, job: Job, recording: Recording, is_tissue: bool) -> Model:
    wanted = job.tissue.anisotropic
    if recording.cloud:
        has_fibres = bool(recording.cloud.fibre.any())
        return with_fibres(model, angle=False) if wanted and has_fibres else model
    if wanted is True and not recording.is_sheet:
        raise InputError("tissue.anisotropic: only a sheet or particles can have fibres")
    named = {"D_ani", "fibre_angle"} & {*job.model.guess, *job.model.fix} and recording.is_sheet
    return (
        with_fibres(model, angle=True)
        if wanted is True or (wanted and (is_tissue or named))
        else model
    )


def _map_width(job: Job, observed: Observed) -> float:
    """In cells."""
    cell = min(observed.recording.spacing, default=1.0)
    return job.tissue.field_width / cell if job.tissue.field_width else 2.0


def _check_method(job: Job, observed: Observed) -> None:
    recording, learned = observed.recording, job.learned
    if job.fit.method == "adam":
        needed = max(horizon.start + horizon.length for horizon in job.adam.schedule()) + 1
        if needed > observed.fitted:
            raise InputError(
                f"{recording.name}: the schedule needs {needed} frames and there are "
                f"{observed.fitted}; set shorter adam.horizons"
            )
        if (
            job.tissue.fields not in ("auto", ())
            or job.sources.pacing is True
            or job.sources.foci not in ("auto", 0)
        ):
            raise InputError("fit.method: adam fits no fields, pacing or foci; use synchronise")
    if (learned.prior or learned.perceptual or job.fit.ladder) and not recording.is_sheet:
        raise InputError("the prior, the perceptual loss and the ladder work on 2D movies only")
    if job.tissue.fields not in ("auto", ()) and (recording.cloud or not recording.shape):
        raise InputError("tissue.fields: parameters can vary in space on grids only")


def _with_earlier_result(job: Job) -> Job:
    """Its parameters become the guess, unless the job has its own, and its model the model."""
    if not job.fit.start_from:
        return job
    earlier, settings = load(job.fit.start_from), job.model
    if "network" in earlier.summary or settings.name not in ("auto", earlier.model):
        raise InputError(f"fit.start_from: {job.fit.start_from} is no fit of {settings.name}")
    tied = {p.name for p in get_model(earlier.model).parameters if p.tied_to} - set(settings.free)
    usable = {
        name: value
        for name, value in earlier.parameters.items()
        if name not in {*settings.fix, *tied} and (value > 0 or name == "fibre_angle")
    }
    changes = {"name": earlier.model, "guess": usable | settings.guess}
    return job.model_copy(update={"model": settings.model_copy(update=changes)})


def _guessed_rows(job: Job) -> list[dict[str, float]]:
    """model.guess starts the first member, and fills in every row of a table."""
    if not job.ensemble.starts:
        return [job.model.guess]
    models = (with_fibres(model, angle=False) for model in all_models().values())
    names = dict.fromkeys(name for model in models for name in model.parameter_names)
    return [job.model.guess | row for row in read_starts(Path(job.ensemble.starts), names)]


def is_fully_guessed(model: Model, guess: dict[str, float], job: Job) -> bool:
    needed = {p.name for p in model.parameters if not (p.tied_to or p.auxiliary)}
    return needed <= {*guess, *job.model.fix}


def _default_members(
    job: Job, rows: list[dict[str, float]], observed: Observed, model: Model
) -> int:
    if job.ensemble.starts or job.fit.method == "adam":
        return len(rows)
    if observed.depth and is_fully_guessed(model, rows[0], job):
        return 1
    return 4 if observed.is_camera and job.chooses else 8


def _mentions(job: Job, rows: list[dict[str, float]]) -> dict[str, list[str]]:
    settings = job.model
    return {
        "model.guess": list(settings.guess),
        "model.fix": list(settings.fix),
        "model.free": list(settings.free),
        "model.bounds": list(settings.bounds),
        "tissue.fields": [] if job.tissue.fields == "auto" else list(job.tissue.fields),
        job.ensemble.starts or "": sorted({name for row in rows for name in row}),
    }


def _candidate_models(job: Job, rows: list[dict[str, float]]) -> list[Model]:
    """The named model, or else those that have every parameter that the job mentions."""
    mentioned, name = _mentions(job, rows), job.model.name
    names = {name for group in mentioned.values() for name in group}
    if job.learned.prior and name not in ("auto", AUTO_MODELS[0]):
        raise InputError(f"learned.prior: it knows {AUTO_MODELS[0]} only, and not {name}")
    models = [get_model(n) for n in (AUTO_MODELS if name == "auto" else [name])]

    def unknown(model: Model) -> set[str]:
        return names - set(with_fibres(model, angle=True).parameter_names)

    for where, group in mentioned.items():
        likeliest = min(models, key=lambda model: len(unknown(model)))
        likeliest.check_names([name for name in group if name in unknown(likeliest)], where)
    suitable = [model for model in models if not unknown(model)]
    is_single = job.fit.method == "adam" or job.learned.prior or job.fit.ladder
    return suitable[:1] if is_single else suitable
