"""Writes result.nc and the picture, and says what goes into the summary."""

import itertools
from typing import Any

import numpy as np

from hpcfit.analysis.figure import fit_figure
from hpcfit.atomic import replacing
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.replay import replay
from hpcfit.estimation.state import FitState, Status
from hpcfit.estimation.verdict import Verdict, judge, members_agree
from hpcfit.recordings.writer import new_recording
from hpcfit.runs.directory import RunDirectory
from hpcfit.runs.processes import from_leader, on_leader

PICTURED_FRAMES = 1000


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
            for stretch in replay(problem, state, anchor, end, begin, free=False):  # noqa: B007
                pass
        last = recording.blank_outside(layout.gather(stretch.last)[0])
        verdict = judge(problem, state, np.concatenate(free_sums))
        if file:
            for name, values in zip(names, last, strict=True):
                file.createVariable(f"{name}_last", "f4", tuple(recording.coordinates))[:] = values
            _write_tables(file, problem, state, verdict)
            _draw(run, file, problem, state, verdict)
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
        "member_status": (str, ("member",), [status_name(s) for s in members.status]),
    }
    for name, (kind, dimensions, values) in columns.items():
        file.createVariable(name, kind, dimensions)[:] = np.array(
            values, object if kind is str else None
        )


def _draw(
    run: RunDirectory, file: Any, problem: Problem, state: FitState, verdict: Verdict
) -> None:
    """A sheet's or a wall's top layer at its busiest free frame; a cable against time."""
    recording, choices = problem.whole.recording, state.choices
    hidden = problem.spaces[choices.model].model.fields[1].name
    top = (slice(0, 1),) * (len(recording.shape) - 2)
    patch = problem.patch.recording
    corner = [
        round((a - b) / h)
        for a, b, h in zip(patch.origin, recording.origin, recording.spacing, strict=True)
    ]
    seen = np.argwhere(np.nan_to_num(np.fmax.reduce(patch.read())) > 0.5)
    cell = (
        corner + seen[np.abs(seen - np.array(patch.shape) / 2).sum(1).argmin()]
        if len(seen)
        else corner
    )
    point, frames = (
        tuple(slice(i, i + 1) for i in cell),
        slice(max(0, recording.frames - PICTURED_FRAMES), None),
    )
    traces = {
        "recording": recording.read(frames, point).ravel(),
        "model": file["v"][(frames, *point)].ravel(),
    }

    shown, region = frames, (*top, *recording.everywhere[len(top) :])
    if len(recording.shape) > 1:
        candidates = np.linspace(recording.frames - 1, choices.anchor + 1, 24).astype(int)
        contrast = np.array(
            [np.ma.masked_invalid(file["v"][(t, *region)]).std() or 0 for t in candidates]
        )
        frame = int(candidates[np.argmax(contrast >= 0.7 * contrast.max())])
        shown = slice(frame, frame + 1)
    label = f", frame {shown.start}" if len(recording.shape) > 1 else " (time downwards)"
    images = {
        f"recording{label}": recording.read(shown, region),
        "model": file["v"][(shown, *region)],
        f"hidden {hidden}": file[hidden][(shown, *region)],
    }
    images = {n: np.asarray(x).reshape(x.shape[-2:]) for n, x in images.items() if recording.shape}
    values = ", ".join(f"{n} = {x:.4g}" for n, x in problem.parameters(state).items())
    outcome = (
        f"FAILED: {verdict.failure}"
        if verdict.failure
        else f"explains {verdict.explained:.2%} of the movie"
    )
    times = file["time"][:]
    history = [(stage, loss) for stage, loss, _ in state.history]
    figure = fit_figure(
        f"{choices.model}: {outcome}\n{values}",
        images,
        times[frames],
        traces,
        times[choices.anchor],
        history,
    )
    with replacing(run.picture) as partial:
        figure.savefig(partial, dpi=100)


def status_name(status: int) -> str:
    return "finished" if status == Status.ACTIVE else Status(status).name.lower()


def describe_members(problem: Problem, state: FitState) -> dict[str, Any]:
    """For summary.json: the members from best to worst, and the distinct minima."""
    members, space = state.members, problem.spaces[state.choices.model]
    rows = [
        {
            "index": int(m),
            "status": status_name(members.status[m]),
            "loss": float(members.loss[m]),
            "minimum": int(members.minimum[m]) if members.minimum[m] >= 0 else None,
            "parameters": space.reported(members.logs[m]),
            "start": space.reported(members.start[m]),
        }
        for m in members.ranking
    ]
    minima: dict[Any, dict[str, Any]] = {}
    for row in rows:
        if row["minimum"] is not None:
            leader = {"loss": row["loss"], "parameters": row["parameters"], "members": []}
            minima.setdefault(row["minimum"], leader)["members"].append(row["index"])
    return {"members": rows, "minima": list(minima.values()), "members_agree": members_agree(state)}
