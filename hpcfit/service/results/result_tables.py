"""The tables in result.nc, and the pictures that a report is drawn from."""

import math
import re
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.geometry.view import FieldOfView
from hpcfit.inference.ensemble import Status
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.space import ParameterSpace
from hpcfit.models.model import Model
from hpcfit.recipes.verdict import Verdict
from hpcfit.service.results.findings import Film, Findings

MOVIE_FRAMES = 150
MOVIE_VALUES = 2**20
# What result.nc holds beside the fields.
TAKEN = re.compile(
    "time|[xyz]|xyz|mask|point|position|volume|transmural|fibre|surface|analysis|domain|"
    "parameters?|member|record|member_.*|.*_(history|last|map)"
)


def check_field_names(model: Model) -> None:
    for name in (field.name for field in model.fields):
        if TAKEN.fullmatch(name) or not name.isidentifier():
            raise InputError(
                f"model {model.name}: result.nc cannot name a field '{name}'; rename it"
            )


def write_tables(
    file: Any,
    space: ParameterSpace,
    cells: FieldOfView,
    dt: float,
    estimate: Estimate,
    records: list[Any],
    verdict: Verdict,
) -> None:
    members, names = estimate.members, space.names
    file.setncatts(
        {
            "state": "failed" if verdict.failure else "finished",
            "model": estimate.model,
            "stencil": estimate.stencil,
            "steps_per_frame": estimate.steps,
            "dt": dt,
            "spacing": np.array(cells.spacing, float),
            "rim": estimate.rim,
            "free_from": estimate.free_from,
            "best_member": members.best,
        }
    )
    sizes = {"parameter": len(names), "member": len(members), "record": len(records)}
    for name, size in sizes.items():
        file.createDimension(name, size)

    def table(logs: np.ndarray) -> list[list[float]]:
        return [list(space.params(row).values()) for row in logs]

    stages, losses, history = zip(*records, strict=True)
    columns: dict[str, tuple[Any, tuple[str, ...], Any]] = {
        "parameter": (str, ("parameter",), names),
        "parameters": ("f8", ("parameter",), table(members.logs[[members.best]])[0]),
        "stage_history": (str, ("record",), stages),
        "loss_history": ("f8", ("record",), losses),
        "parameter_history": (
            "f8",
            ("record", "parameter"),
            [[p.get(n, np.nan) for n in names] for p in history],
        ),
        "member_start": ("f8", ("member", "parameter"), table(members.start)),
        "member_parameters": ("f8", ("member", "parameter"), table(members.logs)),
        "member_loss": ("f8", ("member",), members.loss),
        "member_rank": ("i4", ("member",), np.argsort(members.ranking)),
        "member_minimum": ("i4", ("member",), members.minimum),
        "member_status": (str, ("member",), [Status(s).label for s in members.status]),
    }
    for name, (kind, dimensions, values) in columns.items():
        file.createVariable(name, kind, dimensions)[:] = np.array(
            values, object if kind is str else None
        )


def write_for_report(
    file: Any, film: Film, findings: Findings, maps: dict[str, np.ndarray]
) -> None:
    """The group `analysis`, whose rows and columns are those of the tissue's picture."""
    view, recorded, skill = film.recording, film.panels["recording"], findings.skill
    count = min(MOVIE_FRAMES, max(24, MOVIE_VALUES // recorded[0].size))
    shown = np.arange(len(recorded))[:: -math.ceil(len(recorded) / count)][::-1]
    times = view.start + view.dt * (film.first + np.arange(len(recorded)))
    traces = recorded.reshape(len(recorded), -1)
    ranges = np.nan_to_num(np.fmax.reduce(traces) - np.fmin.reduce(traces))
    busy = np.flatnonzero(ranges >= 0.7 * ranges.max())
    cell = busy[len(busy) // 2 + len(busy) // 200]

    group = file.createGroup("analysis")
    group.setncatts(
        {"caption": film.display.caption, "forecast_from": view.start + view.dt * skill.start}
    )
    sizes = {"row": recorded.shape[1], "column": recorded.shape[2], "shown": len(shown)}
    for name, size in (sizes | {"frame": len(times), "ahead": len(skill.model)}).items():
        group.createDimension(name, size)
    picture = ("row", "column")
    arrays = {
        **{f"movie_{name}": (("shown", *picture), x[shown]) for name, x in film.panels.items()},
        **{name: (picture, film.display(values[None])[0]) for name, values in maps.items()},
        "shown": (("shown",), times[shown]),
        "frame": (("frame",), times),
        "trace_recording": (("frame",), traces[:, cell]),
        "trace_model": (
            ("frame",),
            (traces + film.panels["residual"].reshape(traces.shape))[:, cell],
        ),
        "ahead": (("ahead",), np.arange(1, len(skill.model) + 1) / skill.period),
        "forecast_error": (("ahead",), skill.model),
        "baseline_error": (("ahead",), skill.baseline),
    }
    for name, (dimensions, values) in arrays.items():
        group.createVariable(name, "f8" if values.ndim == 1 else "f4", dimensions)[...] = values
    if view.is_sheet:
        for name, first, h in zip(picture, view.origin, view.spacing, strict=True):
            coordinate = first + h * film.display.stride * np.arange(sizes[name])
            group.createVariable(name, "f8", name)[:] = coordinate
    findings.waves.write(group, picture)
