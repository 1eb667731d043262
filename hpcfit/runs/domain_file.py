"""The part of result.nc from which a forecast goes on: the state on the simulation's own cells."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hpcfit.recordings.particle_files import holds_cloud, read_cloud
from hpcfit.recordings.points import on_particles
from hpcfit.recordings.readers import open_recording
from hpcfit.recordings.recording import FieldOfView, Recording
from hpcfit.recordings.writer import add_view
from hpcfit.tissue.drives import Pacemaker
from hpcfit.tissue.layout import Layout

GROUP = "domain"


@dataclass(frozen=True)
class Domain:
    """`maps` are logarithms of local factors. `pacing` holds the pacemaker's weight and delay, and
    `timing` its period, duration and span, with time counted from the last frame.
    """

    view: FieldOfView
    state: np.ndarray
    maps: dict[str, np.ndarray]
    pacing: np.ndarray | None = None
    timing: tuple[float, ...] = ()

    def with_pacemaker(self, drive: Pacemaker, layout: Layout, elapsed: float) -> "Domain":
        shift = elapsed - drive.period * math.floor(elapsed / drive.period)
        pacing = np.stack([layout.gather(drive.weight), layout.gather(drive.delay) - shift])
        timing = drive.period, drive.duration, drive.span[0] - shift, drive.span[1] - shift
        return dataclasses.replace(self, pacing=pacing, timing=timing)

    def pacemaker(self, layout: Layout) -> Pacemaker | None:
        if self.pacing is None:
            return None
        period, duration, *span = self.timing
        weight, delay = map(layout.scatter, self.pacing)
        return Pacemaker(
            weight, delay, period, (span[0], span[1]), -(2**20), lead_in=0, duration=duration
        )

    def write(self, file: Any) -> None:
        """Particles need nothing beyond the file's own variables."""
        if self.view.cloud:
            return
        group = file.createGroup(GROUP)
        space = add_view(group, self.view)
        group.spacing = np.array(self.view.spacing, float)
        arrays = {f"field{index}": values for index, values in enumerate(self.state)}
        arrays |= {f"log_factor_{name}": values for name, values in self.maps.items()}
        if self.pacing is not None:
            arrays |= {"pacing_weight": self.pacing[0], "pacing_delay": self.pacing[1]}
            group.pacing_timing = np.array(self.timing, float)
        for name, values in arrays.items():
            group.createVariable(name, "f4", space)[...] = values


def read_domain(path: Path, fields: list[str]) -> tuple[Recording, Domain]:
    """The result as a recording, and its domain. The two are alike unless the file has a group."""
    pixels = open_recording(path, "v")
    if holds_cloud(path):
        pixels = on_particles(pixels, read_cloud(path))
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        if GROUP not in file.groups:
            state = np.nan_to_num(np.stack([file[f"{name}_last"][...] for name in fields]))
            return pixels, Domain(
                pixels, state[:, pixels.cloud.rows] if pixels.cloud else state, {}
            )
        group = file[GROUP]
        arrays = {name: np.asarray(variable[...]) for name, variable in group.variables.items()}
        axes = [arrays[name] for name in group["field0"].dimensions]
        view = FieldOfView(
            shape=tuple(map(len, axes)),
            spacing=tuple(np.atleast_1d(group.spacing).tolist())[: len(axes)],
            origin=tuple(float(x[0]) for x in axes),
            mask=arrays["mask"] > 0 if "mask" in arrays else None,
        )
        state = np.stack([arrays[f"field{index}"] for index in range(len(fields))])
        maps = {
            n.removeprefix("log_factor_"): x
            for n, x in arrays.items()
            if n.startswith("log_factor_")
        }
        if "pacing_weight" not in arrays:
            return pixels, Domain(view, state, maps)
        pacing = np.stack([arrays["pacing_weight"], arrays["pacing_delay"]])
        return pixels, Domain(view, state, maps, pacing, tuple(group.pacing_timing.tolist()))
