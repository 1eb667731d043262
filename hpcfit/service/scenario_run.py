"""Makes the forecast of one scenario of a study. It has no checkpoints, so a stop loses it."""

import contextlib
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpcfit.errors import Stopped
from hpcfit.service.cluster.distributed import check_gpus
from hpcfit.service.forecasting import Request, prepare_forecast, write_forecast
from hpcfit.service.results.outline import load_fit
from hpcfit.service.runs.directory import RunDirectory
from hpcfit.service.runs.journal import SUMMARY_EVERY, Journal
from hpcfit.service.runs.registration import record_attempt
from hpcfit.service.runs.scenario_files import FORECAST, SCENARIO, Order


def run_scenario(run: RunDirectory, signalled: Callable[[], bool]) -> None:
    with run.owned():
        if run.is_over():
            return
        with Journal(run, record_attempt(run, {}), lambda _: None) as journal:
            outcome = _forecast(run, _Progress(run, signalled))
            journal.conclude({"state": "finished", "failure": None} | outcome)


def _forecast(run: RunDirectory, progress: Callable[[float], None]) -> dict[str, Any]:
    order = Order.of(run)
    check_gpus()
    request = Request(order.frames, order.every, order.model, run.path / SCENARIO, order.members)
    future, draws = prepare_forecast(load_fit(Path(order.fit), order.fit_hash), request)
    outcomes = write_forecast(run.path / FORECAST, future, draws, progress)
    return {"outcomes": outcomes, "warnings": list(future.doubts())}


class _Progress:
    """It is told of every frame, so it seldom touches the file system."""

    def __init__(self, run: RunDirectory, signalled: Callable[[], bool]) -> None:
        self._run, self._signalled = run, signalled
        self._began = self._looked = -math.inf

    def __call__(self, fraction: float) -> None:
        now, run = time.monotonic(), self._run
        if now - self._looked < SUMMARY_EVERY:
            return
        if self._signalled() or run.read("cancelled"):
            raise Stopped(f"{run.path}: stopped; its forecast begins again when it is resumed")
        left = None
        if math.isinf(self._looked):  # what came before the first frame says nothing of the pace
            self._began = now
        else:
            left = (now - self._began) * (1 - fraction) / fraction
        self._looked = now
        with contextlib.suppress(OSError):
            note = {"stage": "forecast", "progress": fraction, "seconds_left": left}
            run.write("summary", run.read("summary") | note)
