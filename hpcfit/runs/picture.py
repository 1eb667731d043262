"""Chooses what a run's picture shows."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.atomic import replacing
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.state import FitState
from hpcfit.estimation.verdict import Verdict
from hpcfit.recordings.recording import Region

MOST_FRAMES = 1000


def draw_result(
    path: Path, result: Any, problem: Problem, state: FitState, verdict: Verdict
) -> None:
    """`result` is the open result.nc."""
    from hpcfit.analysis.figure import fit_figure  # Matplotlib would slow every start

    recording, choices = problem.whole.recording, state.choices
    frames, point = slice(max(0, recording.frames - MOST_FRAMES), None), _excited_point(problem)
    traces = {
        "recording": recording.read(frames, point).ravel(),
        "model": result["v"][(frames, *point)].ravel(),
    }
    outcome = f"explains {verdict.explained:.2%} of the movie"
    outcome = f"FAILED: {verdict.failure}" if verdict.failure else outcome
    values = ", ".join(f"{name} = {x:.4g}" for name, x in problem.parameters(state).items())
    times = result["time"][:]
    figure = fit_figure(
        f"{choices.model}: {outcome}\n{values}",
        _images(result, problem, state, frames) if recording.shape else {},
        times[frames],
        traces,
        times[choices.anchor],
        [(stage, loss) for stage, loss, _ in state.history],
    )
    with replacing(path) as partial:
        figure.savefig(partial, dpi=100)


def _excited_point(problem: Problem) -> Region:
    """An observed cell that a wave passes, near the middle of the patch."""
    whole, patch = problem.whole.recording, problem.patch.recording
    cell = np.rint((np.array(patch.origin) - whole.origin) / whole.spacing).astype(int)
    excited = np.argwhere(np.nan_to_num(np.fmax.reduce(patch.read())) > 0.5)
    if len(excited):
        cell += excited[np.abs(excited - np.array(patch.shape) / 2).sum(1).argmin()]
    return tuple(slice(index, index + 1) for index in cell)


def _images(result: Any, problem: Problem, state: FitState, frames: slice) -> dict[str, np.ndarray]:
    """A cable against time; a sheet, or a wall's first layer, late in the free run."""
    recording = problem.whole.recording
    hidden = problem.spaces[state.choices.model].model.fields[1].name
    layer = (slice(0, 1),) * (len(recording.shape) - 2) + recording.everywhere[-2:]
    label = "time downwards"
    if len(recording.shape) > 1:
        candidates = np.linspace(recording.frames - 1, state.choices.anchor + 1, 24).astype(int)
        contrast = np.array([np.nan_to_num(result["v"][(t, *layer)]).std() for t in candidates])
        frame = int(candidates[np.argmax(contrast >= 0.7 * contrast.max())])
        frames, label = slice(frame, frame + 1), f"frame {frame}"
    images = {
        f"recording, {label}": recording.read(frames, layer),
        "model": result["v"][(frames, *layer)],
        f"hidden {hidden}": result[hidden][(frames, *layer)],
    }
    return {name: np.asarray(x).reshape(x.shape[-2:]) for name, x in images.items()}
