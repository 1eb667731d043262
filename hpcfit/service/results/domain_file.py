"""The part of result.nc from which a forecast goes on: the state on the simulation's own cells."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.forcing.pacemaker import Pacemaker
from hpcfit.geometry.view import FieldOfView
from hpcfit.io.netcdf import Place, open_netcdf
from hpcfit.io.particle_files import holds_cloud, read_cloud
from hpcfit.io.readers import open_recording
from hpcfit.io.writer import add_view
from hpcfit.measurements.recording import Recording
from hpcfit.parallel.layout import Layout
from hpcfit.preparation.points import on_particles
from hpcfit.service.results.outline import view_of

GROUP = "domain"


@dataclass(frozen=True)
class Domain:
    """`maps` are logarithms of local factors. `pacing` holds the pacemaker's weight and delay, and
    `timing` its period, duration and span, with time counted from the last frame. `fibre_angle`
    is in degrees, where it varies. `map_errors` are those of some of the logarithms, and are not
    read back.
    """

    view: FieldOfView
    state: np.ndarray
    maps: dict[str, np.ndarray]
    pacing: np.ndarray | None = None
    timing: tuple[float, ...] = ()
    fibre_angle: np.ndarray | None = None
    map_errors: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def with_pacemaker(self, pacemaker: Pacemaker, layout: Layout, elapsed: float) -> "Domain":
        shift = elapsed - pacemaker.period * math.floor(elapsed / pacemaker.period)
        pacing = np.stack([layout.gather(pacemaker.weight), layout.gather(pacemaker.delay) - shift])
        timing = (
            pacemaker.period,
            pacemaker.duration,
            pacemaker.span[0] - shift,
            pacemaker.span[1] - shift,
        )
        return dataclasses.replace(self, pacing=pacing, timing=timing)

    def pacemakers(self, layout: Layout) -> list[Pacemaker]:
        if self.pacing is None:
            return []
        period, duration, *span = self.timing
        weight, delay = map(layout.scatter, self.pacing)
        timing = period, (span[0], span[1]), -(2**20)
        return [Pacemaker(weight, delay, *timing, lead_in=0, duration=duration)]

    def write(self, file: Any) -> None:
        """Particles need nothing beyond the file's own variables."""
        if self.view.cloud:
            return
        group = file.createGroup(GROUP)
        space = add_view(group, dataclasses.replace(self.view, descending=()))
        group.spacing = np.array(self.view.spacing, float)
        arrays = {f"field{index}": values for index, values in enumerate(self.state)}
        arrays |= {f"log_factor_{name}": values for name, values in self.maps.items()}
        if self.fibre_angle is not None:
            arrays["fibre_angle"] = self.fibre_angle
        if self.pacing is not None:
            arrays |= {"pacing_weight": self.pacing[0], "pacing_delay": self.pacing[1]}
            group.pacing_timing = np.array(self.timing, float)
        for name, values in arrays.items():
            group.createVariable(name, "f4", space)[...] = values


def read_domain(path: Place, fields: list[str]) -> tuple[Recording, Domain]:
    """The result as a recording, and its domain. The two are alike unless the file has a group."""
    pixels = open_recording(path, "v")
    if holds_cloud(path):
        pixels = on_particles(pixels, read_cloud(path))
    with open_netcdf(path) as file:
        file.set_auto_mask(False)
        if GROUP not in file.groups:
            state = np.nan_to_num(np.stack([file[f"{name}_last"][...] for name in fields]))
            return pixels, Domain(
                pixels, state[:, pixels.cloud.rows] if pixels.cloud else state, {}
            )
        group = file[GROUP]
        arrays = {name: np.asarray(variable[...]) for name, variable in group.variables.items()}
        view = view_of(group)
        state = np.stack([arrays[f"field{index}"] for index in range(len(fields))])
        maps = {
            n.removeprefix("log_factor_"): x
            for n, x in arrays.items()
            if n.startswith("log_factor_")
        }
        if "pacing_weight" not in arrays:
            return pixels, Domain(view, state, maps, fibre_angle=arrays.get("fibre_angle"))
        pacing = np.stack([arrays["pacing_weight"], arrays["pacing_delay"]])
        return pixels, Domain(view, state, maps, pacing, tuple(group.pacing_timing.tolist()))
