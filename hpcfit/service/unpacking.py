"""The one place where a job's files are opened. What comes out names no file."""

import dataclasses
from pathlib import Path
from typing import Any, TypeVar

from hpcfit.errors import InputError
from hpcfit.geometry.view import FieldOfView
from hpcfit.io.formats.pictures.images import read_image
from hpcfit.io.particle_files import holds_cloud, read_cloud
from hpcfit.io.readers import MIN_FRAMES, as_mask, open_array, open_recording
from hpcfit.io.start_table import read_starts
from hpcfit.io.weight_files import load_network
from hpcfit.measurements.recording import Recording
from hpcfit.models import all_models, get_model
from hpcfit.preparation import points
from hpcfit.preparation.screening.interleaving import one_channel
from hpcfit.recipes.first_look import unfit_signal
from hpcfit.recipes.inputs import Inputs, Request, make_inputs
from hpcfit.service.jobs.given import NOTHING, Given
from hpcfit.service.jobs.job import Job, RecordingSettings
from hpcfit.service.results.result import load

View = TypeVar("View", bound=FieldOfView)


def unpack(job: Job, given: Given = NOTHING) -> Inputs:
    job = _with_earlier_result(job, given)
    if job.model.name != "auto" and not given.model:
        get_model(job.model.name)  # a misspelt name need not wait for a large movie
    request = Request(
        options=job.options,
        rows=_guessed_rows(job, given),
        recording=recording_of(job, given),
        model=given.model,
        measurement=given.measurement,
    )
    return make_inputs(request)


def networks_of(job: Job) -> tuple[Any, Any]:
    """The prior and the encoder, each only if it is used."""
    learned = job.learned
    return (
        load_network("prior", learned.prior_weights) if learned.prior else None,
        load_network("encoder", learned.encoder_weights) if learned.perceptual else None,
    )


def recording_of(job: Job, given: Given = NOTHING) -> Recording:
    """Electrograms at points are put on no tissue, as nothing can be fitted to them."""
    settings = job.recording
    origin = Path(settings.path) if given.data is None and settings.path else given.data
    if origin is None:
        raise InputError("recording.path: the job names no recording to fit")
    whole = open_recording(
        origin,
        settings.var,
        settings.dx,
        settings.dt,
        settings.time_axis,
        upright=job.third_defaults,  # whose checkpoints are in the file's order
        channel=settings.channel,
        position=settings.position,
        colour_map=settings.colour_map,
        by_values=job.fourth_defaults,
    )
    if whole.points is not None:
        if job.fourth_defaults and not given.measurement and unfit_signal(whole, job.options):
            return _chosen_frames(whole, settings)
        whole = _on_tissue(whole, job, origin)
    elif job.tissue.particles:
        raise InputError(
            f"{whole.name}: tissue.particles needs a recording at points, and this is a grid"
        )
    recording = _cropped(_chosen_frames(with_mask(whole, job), settings), settings)
    count = settings.interleaved or (None if job.fourth_defaults and not given.measurement else 1)
    if count is None and settings.channel is not None and whole.is_one_channel:
        return recording
    first = range(whole.frames)[settings.frame_range].start
    choice = None if whole.is_one_channel else settings.channel
    return one_channel(recording, choice, count, first)


def _on_tissue(whole: Recording, job: Job, origin: Any) -> Recording:
    particles = job.tissue.particles
    if particles or holds_cloud(origin):
        return points.on_particles(whole, read_cloud(Path(particles) if particles else origin))
    return points.on_a_grid(whole, job.recording.dx, job.tissue.extent)


def _chosen_frames(whole: Recording, settings: RecordingSettings) -> Recording:
    wanted, flag = settings.frame_range, f"{whole.name}: --frames {settings.frames}"
    if any(abs(end or 0) > whole.frames for end in (wanted.start, wanted.stop)):
        raise InputError(f"{flag} is past its {whole.frames} frames")
    if (count := len(range(whole.frames)[wanted])) < MIN_FRAMES:
        raise InputError(f"{flag} leaves {count} frame(s); a fit needs at least {MIN_FRAMES}")
    return whole.crop(wanted)


def _cropped(whole: Recording, settings: RecordingSettings) -> Recording:
    """The box counts cells as they run in the file, in the order z, y, x."""
    box, flag = settings.box, f"{whole.name}: --crop {settings.crop}"
    if not box:
        return whole
    if whole.cloud or len(box) > len(whole.shape) or len(box) < min(2, len(whole.shape)):
        raise InputError(f"{flag} should give one range for each axis of a grid of {whole.shape}")
    region = list(whole.everywhere)
    for axis, part in enumerate(box, -len(box)):
        size = whole.shape[axis]
        kept = range(size)[part]
        if max(abs(part.start or 0), abs(part.stop or 0)) > size or len(kept) < 2:
            raise InputError(f"{flag} should keep 2 or more cells each way, within {whole.shape}")
        is_mirrored = axis in whole.descending
        first = size - kept.stop if is_mirrored else kept.start
        region[axis] = slice(first, first + len(kept))
    return whole.crop(region=tuple(region))


def with_mask(view: View, job: Job) -> View:
    """Also checks that the job's ring suits the view."""
    if job.tissue.ring and (len(view.shape) != 1 or view.cloud):
        raise InputError(f"tissue.ring: only a cable can be a ring, and this is {view.shape}")
    if not job.tissue.mask:
        return view
    if view.cloud:
        raise InputError("tissue.mask: particles take no mask")
    path = Path(job.tissue.mask)
    is_image = path.suffix.lower() in (".png", ".bmp")
    values = read_image(path) if is_image else open_array(path).values
    mask = view.from_stored(as_mask(path, values, view.stored_shape))
    return dataclasses.replace(view, mask=mask if view.mask is None else mask & view.mask)


def _with_earlier_result(job: Job, given: Given) -> Job:
    """Its parameters become the guess, unless the job has its own, and its model the model."""
    if not job.fit.start_from:
        return job
    earlier, settings = load(job.fit.start_from), job.model
    if "network" in earlier.summary or settings.name not in ("auto", earlier.model):
        raise InputError(f"fit.start_from: {job.fit.start_from} is no fit of {settings.name}")
    declared = (given.model or get_model(earlier.model)).parameters
    tied = {p.name for p in declared if p.tied_to} - set(settings.free)
    usable = {
        name: value
        for name, value in earlier.parameters.items()
        if name not in {*settings.fix, *tied} and (value or name == "fibre_angle")
    }
    changes = {"name": earlier.model, "guess": usable | settings.guess}
    return job.model_copy(update={"model": settings.model_copy(update=changes)})


def _guessed_rows(job: Job, given: Given) -> list[dict[str, float]]:
    """model.guess starts the first member, and fills in every row of a table."""
    if not job.ensemble.starts:
        return [job.model.guess]
    owners = [*([given.model] if given.model else all_models().values()), given.measurement]
    names = [p.name for owner in owners if owner for p in owner.parameters]
    rows = read_starts(Path(job.ensemble.starts), dict.fromkeys([*names, "D_ani"]))
    return [job.model.guess | row for row in rows]
