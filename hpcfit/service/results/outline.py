"""As much of a finished fit as can be known without JAX: its cells, clock and parameters' names."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import FitError, InputError, suggestion
from hpcfit.geometry.view import FieldOfView
from hpcfit.io.cell_models import is_code, names_a_file
from hpcfit.io.netcdf import open_netcdf
from hpcfit.io.particle_files import holds_cloud, read_cloud
from hpcfit.io.readers import open_recording
from hpcfit.measurements.recording import Recording
from hpcfit.preparation.points import on_particles
from hpcfit.service.jobs.job_files import load_job
from hpcfit.service.jobs.scenario import Scenario
from hpcfit.service.results.result import Result, load
from hpcfit.service.runs.directory import RunDirectory, file_hash
from hpcfit.service.timeline import Timeline


@dataclass(frozen=True)
class Outline:
    """`source` is the job's model: a name or a file. `hashes` are those of the fit's input."""

    result: Result
    source: str
    hashes: dict[str, str]
    parameters: list[str]
    view: FieldOfView
    pixels: Recording

    @classmethod
    def of(cls, directory: Path, known_hash: str | None = None) -> "Outline":
        result, run = load_fit(directory, known_hash), RunDirectory(directory)
        pixels = open_recording(run.result, "v")
        if holds_cloud(run.result):
            pixels = on_particles(pixels, read_cloud(run.result))
        with open_netcdf(run.result) as file:
            file.set_auto_mask(False)
            view = view_of(file["domain"]) if "domain" in file.groups else pixels
            names = list(file["parameter"][...])
        source, hashes = load_job(run.job, {}).model.name, run.read("provenance")["input_hashes"]
        return cls(result, source, hashes, names, view, pixels)

    @property
    def hash(self) -> str:
        return _hash_of(self.result)

    @property
    def files(self) -> frozenset[Path]:
        """Those that a forecast reads, or their neighbours."""
        model = [Path(self.source)] * (names_a_file(self.source) and not is_code(self.source))
        return frozenset([Path(str(self.result._place)), *model])

    def check_code(self, code: str | None) -> None:
        """Whether this Python file is needed, and is the one. It is not executed."""
        where, is_needed = self.result.directory, is_code(self.source) or "model" in self.hashes
        if code is None and is_needed:
            raise InputError(
                f"{where}: its model is Python code, which hpcfit executes only if you ask; if you "
                f"trust it, add --model {self.source if is_code(self.source) else 'FILE.py'}"
            )
        if code is None:
            return
        if not Path(code).is_file():
            raise InputError(f"{code}: no such file")
        known = self.hashes.get("model.name")
        if not is_needed or (known and known != file_hash(Path(code))):
            raise InputError(
                f"{code}: this is not the model '{self.result.model}' that {where} was fitted with"
            )

    def check(self, scenario: Scenario, frames: int, where: str) -> None:
        try:
            # A model file has more constants than its fit lists.
            for name in () if names_a_file(self.source) else scenario.scale:
                if name not in self.parameters:
                    raise InputError(
                        f"scale: {self.result.model} has no parameter '{name}'; "
                        f"{suggestion(name, self.parameters)}"
                    )
            Timeline(scenario, self.view, self.pixels, frames).check()
        except InputError as error:
            raise InputError(f"{where}: {error}") from None


def load_fit(directory: Path, known_hash: str | None = None) -> Result:
    """To a study of scenarios, a fit that failed is bad input, as is one that was replaced."""
    try:
        result = load(directory)
    except FitError as error:
        raise InputError(str(error)) from None
    if "parameters" not in result.summary or "network" in result.summary:
        raise InputError(f"{directory}: this run is no fit, and has nothing to forecast")
    if known_hash not in (None, _hash_of(result)):
        raise InputError(f"{directory}: this is not the fit that the study began with; put it back")
    return result


def view_of(group: Any) -> FieldOfView:
    """Of the simulation's own cells, from result.nc's group for them."""
    axes = [np.asarray(group[name][...]) for name in group["field0"].dimensions]
    return FieldOfView(
        shape=tuple(map(len, axes)),
        spacing=tuple(np.atleast_1d(group.spacing).tolist())[: len(axes)],
        origin=tuple(float(x[0]) for x in axes),
        mask=np.asarray(group["mask"][...]) > 0 if "mask" in group.variables else None,
    )


def _hash_of(result: Result) -> str:
    """It stays the same when the fit is moved, and costs nothing however large result.nc is."""
    facts = [result.model, result.parameters, result.summary.get("loss")]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()
