"""What `hpcfit inspect --json` says, without the time that its picture takes."""

from pathlib import Path
from unittest import mock

import numpy as np

from hpcfit.service import inspecting
from hpcfit.service.jobs.job_files import load_job


def inspected(source, folder=None, **keys):
    """Of a file, or of a movie that is saved in `folder` with steps of 1."""
    if isinstance(source, np.ndarray):
        np.save(path := folder / "movie.npy", np.ascontiguousarray(source, np.float32))
        source, keys = path, {"dx": 1, "dt": 1} | keys
    job = load_job(source, {f"recording.{key}": value for key, value in keys.items()})
    with mock.patch.multiple(inspecting, inspection_figure=mock.DEFAULT, save_figure=mock.DEFAULT):
        return inspecting.inspect(job, Path("unused.png")).facts


def said(facts):
    return " | ".join(facts["warnings"])
