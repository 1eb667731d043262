"""Reads a checkpoint of format 1, which knew its stage only by the history of its chunks.

Adam, a refinement and a training go on where they were. Any other stage starts again.
"""

import dataclasses
import io
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcfit.inference.ensemble import Members
from hpcfit.inference.estimate import Covariance, Estimate
from hpcfit.inference.stage import Stage, StageState
from hpcfit.inference.stages.adam import Adam, AdamState
from hpcfit.inference.stages.adam_epochs import Moments
from hpcfit.inference.stages.refine import Refine, RefineState
from hpcfit.inference.window import Window
from hpcfit.priors.training import TrainState
from hpcfit.service.runs.driver import Position

RENAMED = {"rehearse on simulations": "parametric bootstrap"}
Arrays = dict[str, Any]


def migrate(fields: Arrays, stages: Sequence[Stage[Any]]) -> Position:
    groups: dict[str, Arrays] = {"members": {}, "work": {}, "kept": {}, "rival": {}}
    with np.load(io.BytesIO(fields["host"].tobytes()), allow_pickle=False) as arrays:
        notes = json.loads(arrays["notes"].tobytes())
        for key in arrays.keys() - {"notes"}:
            group, name = key.split(".", 1)
            groups[group][name] = arrays[key][()]
    work, kept = groups["work"], groups["kept"]
    estimate = _estimate(notes, groups["members"], kept, fields)
    position = Position.before(stages, estimate)
    position.history = notes["history"]
    if not position.history:
        return position

    last = RENAMED.get(position.history[-1][0], position.history[-1][0])
    if last == "polish" and work and not work.get("on_whole"):
        last = "polish on a patch"
    if (
        last == "recover the state"
        and "map the parameters" in position.stages
        and estimate.maps is None
    ):
        last = "polish"  # format 1 also recovered a state before the maps
    position.done = position.stages.index(last) + (not work and last != "train")
    state: StageState | None = None
    if last == "train":
        state = TrainState(estimate=estimate, arrays=kept, progress=float(notes["stage"]))
    elif work:
        state = _within(stages[position.done], estimate, work, fields)
    return dataclasses.replace(position, state=state, begun=True) if state else position


def _estimate(notes: Arrays, members: Arrays, kept: Arrays, fields: Arrays) -> Estimate:
    covariance = None
    if "covariance" in kept:
        method: Any = "free run" if kept.get("errors_are_bounds") else "nudged"
        if "errors_are_bounds" not in kept:
            method = "bootstrap" if "rehearsed" in kept else "steady wave"
        covariance = Covariance(kept["covariance"], method, float(kept.get("scatter", 0)))
    members["refractoriness"], prefix = members.pop("unrest"), "score of "
    return Estimate(
        **notes["choices"],
        members=Members(**members),
        state=fields.get("state"),
        maps=fields.get("maps"),
        loss=notes["loss"],
        covariance=covariance,
        model_scores={
            n.removeprefix(prefix): float(x) for n, x in kept.items() if n.startswith(prefix)
        },
        held_back=kept.get("held_back"),
        period_matched="period_matched" in kept,
    )


def windows_from(windows: list[Window], anchor: int) -> list[Window]:
    """A wall's windows were others, so today's are taken from the frame that its state is at."""
    end = max(windows[-1].frames[-1], anchor + 1)
    return [
        each
        if each.start >= anchor
        else dataclasses.replace(each, start=anchor, length=end - anchor)
        for each in windows
        if each.start >= anchor or each.frames == windows[-1].frames
    ]


def _within(
    stage: Stage[Any], estimate: Estimate, work: Arrays, fields: Arrays
) -> StageState | None:
    if isinstance(stage, Refine):
        windows = stage.plan(estimate)
        if stage.name == "look through the wall":
            return RefineState(estimate=estimate, windows=windows_from(windows, estimate.anchor))
        return RefineState(estimate=estimate, windows=windows, done=int(work["window"]))
    if isinstance(stage, Adam):
        return AdamState(
            estimate=estimate,
            states=Moments(fields["y"], fields["y_mean"], fields["y_square"]),
            unbounded=Moments(work["u"], work["u_mean"], work["u_square"]),
            units=work["units"],
            epoch=work["epoch"],
            retries=work.get("retries", np.zeros_like(work["epoch"])),
            horizon=int(work["horizon"]),
        )
    return None
