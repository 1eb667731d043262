"""Keeps a run's log and summary.json current while it runs, and when it ends in any way."""

import contextlib
import logging
import time
from collections.abc import Callable
from types import TracebackType
from typing import Any, Self, TypeVar

from hpcfit.errors import FitError, Stopped
from hpcfit.service.runs.directory import RunDirectory
from hpcfit.service.runs.update import Update

SUMMARY_EVERY = 2.0  # seconds
LINE_EVERY = 10.0
MOST_RECORDS = 1000
Saved = TypeVar("Saved")

log = logging.getLogger(__name__)


class _Warnings(logging.Handler):
    def __init__(self, write: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._write = write

    def emit(self, record: logging.LogRecord) -> None:
        self._write(record.getMessage())


class Journal:
    """With no `run`, as on every process but the first, nothing is written."""

    def __init__(
        self, run: RunDirectory | None, restarts: int, show: Callable[[Update], None]
    ) -> None:
        self._run, self._show = run, show
        earlier = run.read("summary") if run else {}
        self._began = time.monotonic() - earlier.get("seconds", 0)
        self._written = self._logged = time.monotonic()
        self._summary = {"checkpoints": 0, "checkpoint_seconds": 0.0} | earlier
        self._summary |= {
            "state": "running",
            "resumable": True,
            "failure": None,
            "restarts": restarts,
        }
        self._records = run.read("history").get("records", []) if run else []
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if self._run:
            package = logging.getLogger("hpcfit")
            handler = _Warnings(self._append)
            package.addHandler(handler)
            self._cleanup.callback(package.removeHandler, handler)
        self._write_if_possible()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if isinstance(error, Stopped | KeyboardInterrupt):
            self._summary["state"] = "stopped"
        elif error:
            self._summary |= {"state": "failed", "failure": str(error) or repr(error)}
        if error:
            self._append(str(error) or repr(error))
            self._write_if_possible()
        self._cleanup.close()
        if isinstance(error, OSError):
            raise FitError(f"{error}; put that right, then run the same command again") from None

    def say(self, line: str) -> None:
        log.info("%s", line)
        self._append(line)

    def list_stages(self, names: list[str]) -> None:
        self._summary["stages"] = names

    def report(self, update: Update) -> None:
        self._show(update)
        now = time.monotonic()
        if len(self._records) >= MOST_RECORDS:
            del self._records[1::2]
        self._records.append((update.stage, update.loss, update.parameters))
        self._summary |= {"stage": update.stage, "progress": update.fraction, "loss": update.loss}
        self._summary["seconds_left"] = update.seconds_left
        if update.stage_ended or now - self._logged >= LINE_EVERY:
            self._logged = now
            self.say(update.line())
        if update.stage_ended or now - self._written >= SUMMARY_EVERY:
            self._write_if_possible()

    def counting(self, save: Callable[[Saved], None]) -> Callable[[Saved], None]:
        def save_and_count(state: Saved) -> None:
            began = time.monotonic()
            save(state)
            self._summary["checkpoints"] += 1
            self._summary["checkpoint_seconds"] += time.monotonic() - began
            self._write_if_possible()

        return save_and_count

    def conclude(self, outcome: dict[str, Any]) -> None:
        self._summary |= {
            "resumable": False,
            "stage": None,
            "progress": 1.0,
            "seconds_left": 0,
        } | outcome
        self._write()
        for line in [*outcome.get("warnings", ()), outcome["failure"] or "Finished."]:
            self._append(line)

    def _append(self, line: str) -> None:
        if self._run:
            with contextlib.suppress(OSError), self._run.log.open("a", errors="replace") as file:
                print(time.strftime("%Y-%m-%d %H:%M:%S"), line, file=file)

    def _write(self) -> None:
        self._written = time.monotonic()
        if self._run:
            timing = {"seconds": self._written - self._began, "updated": time.time()}
            self._run.write("history", {"records": self._records})
            self._run.write("summary", self._summary | timing)

    def _write_if_possible(self) -> None:
        """A full disk should cost a progress note nothing; the next checkpoint will report it."""
        with contextlib.suppress(OSError):
            self._write()
