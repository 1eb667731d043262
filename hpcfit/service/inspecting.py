"""Shows what a fit would read and decide, and measures the waves in any recording."""

import dataclasses
from pathlib import Path

import netCDF4
import numpy as np

from hpcfit.analysis.display import Display
from hpcfit.analysis.figure import inspection_figure, save_figure
from hpcfit.analysis.waves import Waves
from hpcfit.atomic import replacing
from hpcfit.errors import InputError
from hpcfit.io.writer import FORMAT_VERSION, add_view, check_output
from hpcfit.measurements.recording import Recording
from hpcfit.recipes.survey import survey
from hpcfit.service.jobs.job import Job
from hpcfit.service.unpacking import recording_of

MOST_VALUES = 2**23


def _span(recording: Recording) -> int:
    return min(recording.frames, max(8, MOST_VALUES // int(np.prod(recording.shape))))


def inspect(job: Job, picture: Path) -> list[str]:
    """Returns the lines to print."""
    if picture.suffix.lower() != ".png" or not picture.parent.is_dir():
        raise InputError(f"{picture}: --out should name a .png file, in a folder that exists")
    if job.recording.path and picture.resolve().parent == Path(job.recording.path).resolve():
        raise InputError(f"{picture}: it would pass for a frame of the movie; choose another --out")
    observed = survey(recording_of(job), job.options)
    raw, recording = observed.pixels, observed.recording
    display, count = Display.of(recording), _span(recording)
    v = recording.read(slice(count))
    ranges = np.nan_to_num(np.fmax.reduce(v) - np.fmin.reduce(v))
    busy = np.argwhere(ranges >= 0.7 * np.quantile(ranges[ranges > 0], 0.9))
    cell = busy[np.abs(busy - np.array(recording.shape) / 2).sum(1).argmin()]
    place = (np.array(recording.origin) + cell * recording.spacing - raw.origin) / raw.spacing
    pixel = np.clip(np.rint(place), 0, np.array(raw.shape) - 1).astype(int)
    movie = display(v)
    frame = int(np.nan_to_num(movie).std((1, 2)).argmax())
    maps = Waves.of(movie, recording.start, recording.dt, (), ()).maps
    images = {
        f"as read, frame {frame}": Display.of(raw)(raw.read(slice(frame, frame + 1)))[0],
        "conditioned": movie[frame],
        "activation time": maps["activation"],
        "APD50": maps["apd50"],
    }
    traces = {
        "as read": raw.read(slice(count), tuple(slice(i, i + 1) for i in pixel)).ravel(),
        "conditioned": v[(slice(None), *cell)],
    }
    times = recording.start + recording.dt * np.arange(count)
    save_figure(inspection_figure(Path(recording.name).name, images, times, traces), picture)
    return [*observed.describe(), f"The picture is {picture}"]


def analyse(job: Job, out: Path) -> list[str]:
    """Writes the maps and the tracks of a cable or a sheet, and returns the lines to print."""
    check_output(out)
    if job.recording.path and out.resolve() == Path(job.recording.path).resolve():
        raise InputError(f"{out}: that is the recording itself; choose another --out")
    own_cells = job.tissue.model_copy(update={"refine": 1, "enlarge": False})
    view = survey(recording_of(job), job.options.model_copy(update={"tissue": own_cells})).recording
    if view.cloud or len(view.shape) not in (1, 2):
        raise InputError(f"{view.name}: only a cable or a sheet can be analysed")
    if view.frames * np.prod(view.shape) > 8 * MOST_VALUES:
        raise InputError(f"{view.name}: past the limit of {8 * MOST_VALUES:,} values; use --frames")
    waves = Waves.of(view.read(), view.start, view.dt, view.origin, view.spacing)
    with replacing(out) as partial, netCDF4.Dataset(partial, "w") as file:
        file.format_version = FORMAT_VERSION
        maps = {name: np.flip(values, view.descending) for name, values in waves.maps.items()}
        dataclasses.replace(waves, maps=maps).write(file, add_view(file, view))
    summary = waves.summary()
    rotors = [
        f"rotor: {r['sense']}, at x = {r['x']:.4g}, y = {r['y']:.4g}" for r in summary.pop("rotors")
    ]
    return [
        f"{name}: {value:.4g}" for name, value in summary.items() if np.isfinite(value)
    ] + rotors
