"""The Python API of the service. JAX is imported only when a function needs it."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.cell_models import is_code
from hpcfit.io.labelled import as_netcdf
from hpcfit.service.jobs.flags import as_overrides
from hpcfit.service.jobs.given import Given
from hpcfit.service.jobs.job_files import load_job
from hpcfit.service.results.result import Result

if TYPE_CHECKING:
    import xarray
    from numpy.typing import ArrayLike

    from hpcfit.measurements.measurement import Measurement
    from hpcfit.models.model import Model

PathLike = str | os.PathLike[str]


def fit(
    source: "PathLike | ArrayLike | xarray.DataArray | xarray.Dataset",
    out: PathLike | None = None,
    *,
    further: Sequence[Any] | Mapping[str, Any] = (),
    dx: float | None = None,
    dt: float | None = None,
    var: str | None = None,
    frames: str | None = None,
    model: "PathLike | Model | None" = None,
    measurement: "Measurement | None" = None,
    guess: Mapping[str, float] | None = None,
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    separate: Sequence[str] | None = None,
    members: int | None = None,
    devices: int | None = None,
    seed: int | None = None,
    time_axis: int | None = None,
    channel: int | str | None = None,
    position: int | str | None = None,
    crop: str | None = None,
    signal: str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Result:
    """Finds a model's parameters and hidden state from a recording.

    Args:
        source: An array, (time[, z][, y][, x]) with NaN where nothing was observed; an xarray,
            whose coordinates give the scales; or the path of a recording or a job file.
        out: A run directory, with checkpoints and a report; the same call again resumes it.
            Without one, the result is held in memory.
        further: More recordings of the same tissue, each as `source` is, to be fitted with it.
            A dictionary gives them labels; those of a list are "2", "3" and so on.
        dx: The distance between pixels, where the source does not give it.
        dt: The time between frames, likewise.
        var: The variable to fit, where the source holds several.
        frames: "FIRST:END" or "FIRST:END:STEP", to fit only those.
        model: A `Model`, the name of a built-in one, or a model file. By default the fit chooses.
        measurement: The instrument that made the data, which is then fitted as it is.
        guess: Starting values, by name. None is needed.
        fix: Values that the fit leaves as they are.
        free: Parameters that would otherwise follow another, such as "b".
        separate: Parameters of which each recording has its own value, as under a drug.
        members: How many starts to try.
        devices: How many to use; by default, all.
        seed: Of the starts.
        time_axis: Which axis is time, if the values do not show it.
        channel: One of several, by its number from 0 or its name; or a ratio, as "0/1".
        position: One of several stage positions, likewise.
        crop: "Y0:Y1,X0:X1", to fit only those rows and columns.
        signal: "voltage", "calcium" or "motion", if the values do not show it.
        settings: Any job key, as {"table.key": value}.

    Raises:
        InputError: The input is unusable.
        FitError: The fit ran, and is no result.

    Example:
        result = hpcfit.fit(movie, dx=0.03, dt=1.75)
        result.parameters, result.dataset.r
    """
    from hpcfit.service.starting import start

    model = os.fspath(model) if isinstance(model, os.PathLike) else model
    others = _labelled(further)
    given = Given(
        _as_data(source),
        _own_model(model),
        _checked_measurement(measurement),
        {label: _as_data(x) for label, x in others.items()},
    )
    if isinstance(given.data, np.ndarray) and not (dt or "recording.dt" in (settings or {})):
        raise InputError("dt: an array has no scales of its own; pass dt and dx")
    flags = {"dx": dx, "dt": dt, "var": var, "frames": frames, "seed": seed, "time_axis": time_axis}
    flags |= {"channel": channel, "position": position, "crop": crop, "signal": signal}
    name = getattr(model, "name", model)
    overrides = as_overrides(
        guess, fix, free, settings, separate, model=name, members=members, devices=devices, **flags
    )
    for label, other in others.items():
        overrides[f"further.{label}.path"] = _path_of(other, out, given.of_recording(label))
    if measurement:
        overrides = {"recording.condition": False} | overrides
    path = _path_of(source, out, given)
    job = load_job(path, overrides, where=None if given.data is None else "fit")
    result = start(job, None if out is None else Path(out), given=given)
    if given.model is None and is_code(job.model.name):  # which the caller has just asked for
        return dataclasses.replace(result, _model=job.model.name)
    return result


def simulate(job: PathLike, out: PathLike, *, settings: Mapping[str, Any] | None = None) -> Path:
    """Runs a job file's [simulate] table, and returns `out`, the recording that it wrote."""
    from hpcfit.service.simulating import run_simulation

    run_simulation(load_job(Path(job), settings or {}), Path(out), os.fspath(job))
    return Path(out)


def forecast(
    run: PathLike,
    out: PathLike,
    *,
    frames: int,
    every: int = 1,
    model: "PathLike | Model | None" = None,
    scenario: PathLike | Mapping[str, Any] | None = None,
    members: int | None = None,
) -> Path:
    """Runs a finished fit's model on past its last frame, and returns the recording `out`.

    The arguments are those of `Result.forecast`.
    """
    from hpcfit.service.forecasting import Request, forecast_to_file

    forecast_to_file(Path(run), Path(out), Request(frames, every, model, scenario, members))
    return Path(out)


def _labelled(further: Any) -> dict[str, Any]:
    if isinstance(further, list | tuple):
        return {str(number): source for number, source in enumerate(further, 2)}
    if not isinstance(further, Mapping) or any("." in str(label) for label in further):
        raise InputError("further: give a list of recordings, or a dictionary of them by label")
    return {str(label): source for label, source in further.items()}


def _path_of(source: Any, out: PathLike | None, given: Given) -> Path:
    is_a_file = isinstance(source, str | os.PathLike)
    return Path(source) if is_a_file else Path(out or "", given.file_name)


def _as_data(source: Any) -> Any:
    if isinstance(source, str | os.PathLike):
        return None
    if type(source).__module__.startswith("xarray."):
        return as_netcdf(source)
    try:
        array = np.asarray(source)
    except (ValueError, TypeError):
        array = np.empty(0, object)
    if array.dtype.kind not in "fiub":
        raise InputError("source: give an array of real numbers, an xarray or a path")
    return np.where(source.mask, np.nan, array) if np.ma.is_masked(source) else array


def _own_model(model: Any) -> "Model | None":
    """None for a built-in one, which a job can name."""
    from hpcfit.models import all_models, check_own_name, checked_model
    from hpcfit.service.results.result_tables import check_field_names

    if model is None or isinstance(model, str) or model in all_models().values():
        return None
    own = checked_model(model)
    check_own_name(own, "model")
    check_field_names(own)
    return own


def _checked_measurement(measurement: Any) -> "Measurement | None":
    from hpcfit.measurements.measurement import Measurement

    if not isinstance(measurement, Measurement | None):
        raise InputError("measurement: give an instance of a subclass of hpcfit.Measurement")
    return measurement
