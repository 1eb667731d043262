"""What a finished fit hands back."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcfit.errors import FitError, InputError, suggestion
from hpcfit.io.labelled import as_dataset
from hpcfit.io.netcdf import Memory, Place, open_netcdf
from hpcfit.service.runs.directory import RunDirectory

if TYPE_CHECKING:
    import xarray

    from hpcfit.models.model import Model
    from hpcfit.service.jobs.job import Job


@dataclass(frozen=True)
class Result:
    """A finished fit. `summary` is the content of its summary.json.

    `directory` is its run directory, or None for a fit that was given no `out`.
    """

    directory: Path | None
    summary: dict[str, Any] = field(repr=False)
    _file: Memory | None = field(default=None, kw_only=True, repr=False, compare=False)
    _job: "Job | None" = field(default=None, kw_only=True, repr=False, compare=False)
    _model: "Model | str | None" = field(default=None, kw_only=True, repr=False, compare=False)
    _each: "dict[str, Result] | None" = field(default=None, kw_only=True, repr=False, compare=False)

    @property
    def model(self) -> str:
        return self.summary["model"]

    @property
    def parameters(self) -> dict[str, float]:
        return self.summary["parameters"]

    @property
    def recordings(self) -> "dict[str, Result]":
        """Of several that were fitted together, each one's own result by its label."""
        run, labels = RunDirectory(self.directory or Path()), self.summary.get("recordings", ())
        each = self._each or {label: load(run.of_recording(label).path) for label in labels}
        return {label: dataclasses.replace(x, _model=self._model) for label, x in each.items()}

    @functools.cached_property
    def dataset(self) -> "xarray.Dataset":
        """result.nc in memory: every field at every frame, the maps, histories and members."""
        return as_dataset(self._place)

    def read(self, name: str) -> np.ndarray:
        """One variable of it, such as "v", "v_last" or "member_parameters"."""
        with open_netcdf(self._place) as file:
            file.set_auto_mask(False)
            if name not in file.variables:
                raise KeyError(f"no variable '{name}'; {suggestion(name, file.variables)}")
            return file.variables[name][...]

    def forecast(
        self,
        frames: int,
        *,
        every: int = 1,
        model: "Model | str | os.PathLike[str] | None" = None,
        scenario: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        members: int | None = None,
    ) -> "xarray.Dataset":
        """The fields at the frames `every`, 2 x `every`, ... `frames` past the last fitted one.

        Args:
            frames: How far to go.
            every: Which frames to keep.
            model: Your own, or its Python file. After `load`, no code is run unless it is named.
            scenario: A scenario file, or its tables as a dictionary.
            members: How many runs with other likely parameters give `v_spread`. By default there
                are 8 under a scenario, and otherwise none.
        """
        from hpcfit.service.forecasting import Request, run_forecast

        request = Request(frames, every, model, scenario, members)
        run_forecast(self, file := Memory("the forecast"), request)
        return as_dataset(file)

    def restitution(
        self,
        cycles: Sequence[float],
        *,
        level: float = 80,
        model: "Model | str | os.PathLike[str] | None" = None,
    ) -> list[dict[str, Any]]:
        """The fitted model's "apd", "speed" and "rhythm" when it is paced at each "cycle" length.

        `level` is the percentage of repolarisation, and `model` is as in `forecast`.
        """
        from hpcfit.service.restitution import restitution

        return restitution(self, cycles, level, model)

    @property
    def _place(self) -> Place:
        if "network" in self.summary:
            raise InputError(f"{self.directory}: this run trained a network, and fitted nothing")
        return self._file or RunDirectory(Path(self.directory or "")).result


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
