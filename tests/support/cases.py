"""Small recordings with known answers, and ways to look at their fits."""

from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import tomli_w

from hpcfit.service.jobs.job_files import load_job, with_overrides

ROOT = Path(__file__).parents[2]
TRUTH = {"D": 0.0011, "k": 8.0, "a": 0.1, "eps0": 0.02, "mu1": 0.16, "mu2": 0.15}
GUESS = {"D": 0.0012, "k": 7.5, "a": 0.11, "eps0": 0.022, "mu1": 0.15, "mu2": 0.16}
QUICK = {"model.guess": GUESS, "ensemble.members": 1}
BRIEF = {  # for tests of what surrounds a fit
    "model.guess": {name: GUESS[name] for name in ("D", "k", "a")},
    "model.fix": {name: TRUTH[name] for name in ("eps0", "mu1", "mu2")},
    "ensemble.members": 1,
    "recording.frames": ":36",
    "fit.refine": False,
}


def adam(epochs=20, count=3, last=20):
    horizons = [{"length": 8, "epochs": epochs, "count": count, "stride": last // (count - 1)}]
    return QUICK | {"adam.horizons": horizons, "solver.steps": 14, "adam.rate": 0.01}


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data is absent: ../shared/data/{name}")
    return path


def write_netcdf(path, v, dx=0.03, dt=1.75, **options):
    with netCDF4.Dataset(path, "w", **options) as file:
        names = ["time", *"zyx"[4 - v.ndim :]]
        for name, size in zip(names, v.shape, strict=True):
            file.createDimension(name, size)
            file.createVariable(name, "f8", name)[:] = np.arange(size) * (
                dt if name == "time" else dx
            )
        file.createVariable("v", "f4", names)[:] = v
    return path


@dataclass(frozen=True)
class Case:
    path: Path
    states: np.ndarray  # the recorded frames
    future: np.ndarray
    settings: dict

    @classmethod
    def write(cls, folder, movie, fitted, ring=False):
        path = write_netcdf(folder / "recording.nc", movie[:fitted, 0])
        return cls(path, movie[:fitted], movie[fitted:], {"tissue.ring": ring})

    def job(self, settings=None):
        return load_job(self.path, {"devices.count": 1} | self.settings | (settings or {}))

    def job_file(self, path, settings=None):
        everything = {"recording.path": self.path} | self.settings | (settings or {})
        path.write_text(tomli_w.dumps(with_overrides({}, everything, "")))
        return path


def worst_error(parameters, truth=TRUTH):
    return max(abs(parameters[name] / value - 1) for name, value in truth.items())


def result_bits(run):
    """Every variable of a run's result.nc."""
    with netCDF4.Dataset(Path(run, "result.nc")) as file:
        file.set_auto_mask(False)
        values = {name: np.asarray(variable[...]) for name, variable in file.variables.items()}
    return {name: x.tolist() if x.dtype == object else x.tobytes() for name, x in values.items()}


def after(chunks):
    """A stop request that comes once this many chunks are done."""
    calls = iter(range(10**9))
    return lambda: next(calls) >= chunks
