"""The Python API. JAX is imported only when a function needs it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcfit.runs.flags import as_overrides
from hpcfit.runs.job_files import load_job
from hpcfit.runs.result import Result

PathLike = str | os.PathLike[str]


def fit(
    source: PathLike,
    out: PathLike,
    *,
    dx: float | None = None,
    dt: float | None = None,
    var: str | None = None,
    frames: str | None = None,
    model: str | None = None,
    guess: Mapping[str, float] | None = None,
    fix: Mapping[str, float] | None = None,
    free: Sequence[str] | None = None,
    members: int | None = None,
    devices: int | None = None,
    seed: int | None = None,
    time_axis: int | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Result:
    """Fits a recording or a job file into the directory `out`; the same call again resumes.

    The options are those of `hpcfit fit`. `settings` holds any job key, as {"table.key": value}.
    Raises InputError for unusable input, and FitError when the fit is no result.
    """
    from hpcfit.runs.starting import start

    flags = {"dx": dx, "dt": dt, "var": var, "frames": frames, "model": model, "seed": seed}
    overrides = as_overrides(
        guess, fix, free, settings, members=members, devices=devices, time_axis=time_axis, **flags
    )
    return start(load_job(Path(source), overrides), Path(out))


def simulate(job: PathLike, out: PathLike, *, settings: Mapping[str, Any] | None = None) -> Path:
    """Runs a job file's [simulate] table, and returns `out`, the recording that it wrote."""
    from hpcfit.runs.simulating import run_simulation

    run_simulation(load_job(Path(job), settings or {}), Path(out), os.fspath(job))
    return Path(out)


def forecast(run: PathLike, out: PathLike, *, frames: int, every: int = 1) -> Path:
    """Runs a finished fit's model on past its last frame, and returns the recording `out`."""
    from hpcfit.runs.forecasting import run_forecast

    run_forecast(Path(run), frames, every, Path(out))
    return Path(out)
