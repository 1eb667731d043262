"""Opens a job's recording, and keeps the part of it that the job chooses. It needs no JAX."""

import dataclasses
from pathlib import Path
from typing import Any, TypeVar

from hpcfit.errors import InputError
from hpcfit.geometry.view import FieldOfView
from hpcfit.io.formats.pictures.folders import IN_ORDER
from hpcfit.io.formats.pictures.images import read_image
from hpcfit.io.particle_files import holds_cloud, read_cloud
from hpcfit.io.readers import MIN_FRAMES, as_mask, open_array, open_recording
from hpcfit.measurements.recording import Recording
from hpcfit.preparation import points
from hpcfit.preparation.screening.interleaving import one_channel
from hpcfit.preparation.thinning import thinned
from hpcfit.recipes.first_look import unfit_signal
from hpcfit.service.jobs.given import NOTHING, Given
from hpcfit.service.jobs.job import Job, RecordingSettings

View = TypeVar("View", bound=FieldOfView)


def recording_of(job: Job, given: Given = NOTHING) -> Recording:
    """Electrograms at points are put on no tissue, as nothing can be fitted to them."""
    settings = job.recording
    origin = Path(settings.path) if given.data is None and settings.path else given.data
    if origin is None:
        raise InputError(
            "recording.path: the job names no recording to fit; set it, or give the file itself"
        )
    whole = open_recording(
        origin,
        variable_of(job),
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
    if job.ninth_defaults and not (recording.shape or settings.frame_range.step):
        recording = thinned(recording)
    count = settings.interleaved or (None if job.fourth_defaults and not given.measurement else 1)
    choice = None if whole.is_one_channel else settings.channel
    return one_channel(recording, choice, count)


def variable_of(job: Job) -> str | None:
    """With earlier defaults, the names in a folder say only in which order its files come."""
    settings = job.recording
    is_folder = settings.path and Path(settings.path).is_dir()
    is_plain = not job.fourth_defaults and settings.channel is None and settings.position is None
    return IN_ORDER if is_folder and is_plain else settings.var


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
