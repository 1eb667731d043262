"""What a finished fit hands back."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import FitError, InputError
from hpcfit.runs.directory import RunDirectory


@dataclass(frozen=True)
class Result:
    """A finished run. `summary` is the content of its summary.json."""

    directory: Path
    summary: dict[str, Any]

    @property
    def model(self) -> str:
        return self.summary["model"]

    @property
    def parameters(self) -> dict[str, float]:
        return self.summary["parameters"]

    def read(self, name: str) -> np.ndarray:
        """A variable of result.nc, such as "v", "v_last" or "member_parameters"."""
        import netCDF4

        with netCDF4.Dataset(RunDirectory(self.directory).result) as file:
            file.set_auto_mask(False)
            return file.variables[name][...]


def load(run: str | os.PathLike[str]) -> Result:
    """Opens a finished run. Raises FitError if its fit failed, and InputError if there is none."""
    directory = RunDirectory(Path(run))
    summary = directory.read("summary")
    if not summary and not directory.exists():
        raise InputError(f"{run}: not a run directory; name the --out of a fit")
    if summary.get("state") == "failed":
        raise FitError(f"{run}: the fit failed: {summary['failure']}")
    if summary.get("state") != "finished":
        raise InputError(f"{run}: the fit has not finished; run its command again to resume it")
    return Result(directory.path, summary)
