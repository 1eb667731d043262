"""Lets a fitted model run on past its recording, as it was or under a scenario."""

import itertools
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.analysis.outcomes import Traces
from hpcfit.errors import FitError, InputError
from hpcfit.io.netcdf import Place
from hpcfit.io.writer import check_output, new_recording
from hpcfit.models.parameters import Params
from hpcfit.parallel.devices import start_devices
from hpcfit.preparation.resampling import on_pixels
from hpcfit.service.future import Future, Watch
from hpcfit.service.jobs.scenario import MAX_FRAMES, MAX_MEMBERS, load_scenario
from hpcfit.service.results.fitted import Fitted, OwnModel, job_of
from hpcfit.service.results.result import Result, load
from hpcfit.service.runs.directory import RunDirectory

MEMBERS = 8

ScenarioSource = str | os.PathLike[str] | Mapping[str, Any] | None

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    frames: int
    every: int = 1
    model: OwnModel = None
    scenario: ScenarioSource = None
    members: int | None = None

    def __post_init__(self) -> None:
        frames, every, members = self.frames, self.every, self.members or 0
        is_whole = all(isinstance(x, int | np.integer) for x in (frames, every, members))
        if not (is_whole and 1 <= every <= frames <= MAX_FRAMES):
            raise InputError(
                f"forecast: need 1 <= --every <= --frames <= {MAX_FRAMES:,} (got {every} and "
                f"{frames})"
            )
        if not 0 <= members <= MAX_MEMBERS:
            raise InputError(f"forecast: --members runs from 0 to {MAX_MEMBERS:,}")


def forecast_to_file(directory: Path, out: Path, request: Request) -> None:
    result = load(directory)
    if "network" in result.summary:
        raise InputError(f"{directory}: this run trained a network, and has nothing to forecast")
    check_output(out)
    if out.resolve() == RunDirectory(directory).result.resolve():
        raise InputError(f"{out}: that is the fit's own result; choose another --out")
    if (recording := job_of(result).recording.path) and out.resolve() == Path(recording).resolve():
        raise InputError(f"{out}: that is the fitted recording; choose another --out")
    run_forecast(result, out, request)


def run_forecast(result: Result, out: Place, request: Request) -> None:
    future, draws = prepare_forecast(result, request)
    for doubt in future.doubts():
        log.warning("%s", doubt)
    write_forecast(out, future, draws, lambda _: None)


def prepare_forecast(result: Result, request: Request) -> tuple[Future, Sequence[Params]]:
    """With the factors of each member of the spread."""
    source = {} if request.scenario is None else request.scenario
    where = "scenario" if isinstance(source, Mapping) else os.fspath(source)
    scenario = load_scenario(source if isinstance(source, Mapping) else Path(source), where)
    start_devices(None)
    fitted = Fitted.of(result, request.model, scenario.scale, where)
    try:
        future = Future.of(
            fitted, scenario, range(request.every, request.frames + 1, request.every)
        )
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    members = (
        MEMBERS * (request.scenario is not None) if request.members is None else request.members
    )
    draws = fitted.drawn_factors(members)
    if request.members and not draws:
        log.warning("The fit has no standard errors, so the forecast has no spread.")
    return future, draws


def write_forecast(
    out: Place, future: Future, draws: Sequence[Params], progress: Callable[[float], None]
) -> dict[str, float | None]:
    """Returns its outcomes. `progress` is told the fraction done, and may raise to stop it."""
    fitted, frames = future.fitted, future.kept[-1]
    view, pixels, names = fitted.domain.view, fitted.pixels, [f.name for f in fitted.model.fields]
    times = fitted.last_time + pixels.dt * np.array(future.kept)
    traces = Traces(fitted.domain.state[0], future.timeline.tissue(frames - 1), frames)
    done = itertools.count(1)

    def count(frame: int, v: np.ndarray) -> None:
        progress(next(done) / (frames * (1 + len(draws))))

    def trace(frame: int, v: np.ndarray) -> None:
        traces.add(frame, v)
        count(frame, v)

    with new_recording(out, pixels, times, names + ["v_spread"] * bool(draws)) as file:
        file.model = fitted.model.name
        for row, state in enumerate(future.states({}, trace)):
            for name, values in zip(names, state, strict=True):
                file[name][row] = on_pixels(values, view, pixels)
        if draws:
            _write_spread(file, future, draws, count)
    return traces.outcomes(fitted.last_time, pixels.dt)


def _write_spread(file: Any, future: Future, draws: Sequence[Params], watch: Watch) -> None:
    """The members' RMS difference from the forecast. The file holds that of those so far."""
    fitted, spread = future.fitted, file["v_spread"]
    file.set_auto_mask(False)
    for done, factors in enumerate(draws):
        try:
            for row, state in enumerate(future.states(factors, watch)):
                error = on_pixels(state[0], fitted.domain.view, fitted.pixels) - file["v"][row]
                squares = error**2 + (done * spread[row] ** 2 if done else 0)
                spread[row] = np.sqrt(squares / (done + 1))
        except FitError:
            raise FitError("a member of the ensemble diverged; use --members 0") from None
