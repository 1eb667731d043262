"""Writes result.nc."""

import collections
import itertools
from typing import Any

import numpy as np

from hpcfit.estimation.problem import Problem
from hpcfit.estimation.replay import replay
from hpcfit.estimation.state import FitState, Status
from hpcfit.estimation.verdict import Verdict, judge
from hpcfit.recordings.writer import new_recording
from hpcfit.runs.directory import RunDirectory
from hpcfit.runs.picture import draw_result
from hpcfit.runs.processes import from_leader, on_leader


def write_result(run: RunDirectory, problem: Problem, state: FitState) -> Verdict:
    """Every process takes part, and process 0 writes."""
    recording, layout, choices = problem.whole.recording, problem.whole.layout, state.choices
    names = [f.name for f in problem.spaces[choices.model].model.fields]
    times = recording.start + recording.dt * np.arange(recording.frames)
    begin, anchor, end = state.fields["state"], choices.anchor, recording.frames

    with on_leader(lambda: new_recording(run.result, recording, times, names)) as file:
        before = replay(problem, state, 0, anchor + 1, None, free=False) if anchor else ()
        free_sums = []
        for stretch in itertools.chain(
            before, replay(problem, state, anchor, end, begin, free=True)
        ):
            # A later window's first frame is the one before's last, after its correction.
            skip = int(stretch.start not in (0, anchor))
            for name, frames in zip(names, stretch.frames, strict=True):
                values = recording.blank_outside(layout.gather(frames)[0, skip:])
                if file:
                    file[name][stretch.start + skip : stretch.stop] = values
            if stretch.start >= anchor:
                free_sums.append(stretch.sums)
        if not choices.free_run_fitted:
            (stretch,) = collections.deque(
                replay(problem, state, anchor, end, begin, free=False), 1
            )
        last = recording.blank_outside(layout.gather(stretch.last)[0])
        verdict = judge(problem, state, np.concatenate(free_sums))
        if file:
            for name, values in zip(names, last, strict=True):
                file.createVariable(f"{name}_last", "f4", tuple(recording.coordinates))[:] = values
            _write_tables(file, problem, state, verdict)
            draw_result(run.picture, file, problem, state, verdict)
    from_leader(lambda: None)  # the others wait until the file is there
    return verdict


def _write_tables(file: Any, problem: Problem, state: FitState, verdict: Verdict) -> None:
    members, choices, recording = state.members, state.choices, problem.whole.recording
    space = problem.spaces[choices.model]
    names = space.model.parameter_names
    file.setncatts(
        {
            "state": "failed" if verdict.failure else "finished",
            "model": choices.model,
            "stencil": choices.stencil,
            "steps_per_frame": int(members.steps[members.best]),
            "dt": recording.dt,
            "spacing": np.array(recording.spacing, float),
            "rim": choices.rim,
            "free_from": choices.anchor,
            "best_member": members.best,
        }
    )
    sizes = {"parameter": len(names), "member": len(members.loss), "record": len(state.history)}
    for name, size in sizes.items():
        file.createDimension(name, size)

    def table(logs: np.ndarray) -> list[list[float]]:
        return [list(space.params(row).values()) for row in logs]

    stages, losses, history = zip(*state.history, strict=True)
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
