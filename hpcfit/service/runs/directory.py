"""The run directory: everything about a run, readable without JAX."""

import contextlib
import hashlib
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcfit.atomic import write_text
from hpcfit.errors import InputError
from hpcfit.service.runs.locks import is_locked, locked

FORMAT_VERSION = 1


@dataclass(frozen=True)
class RunDirectory:
    """`provenance.json` is written first, and marks the folder as a run."""

    path: Path

    @property
    def job(self) -> Path:
        return self.path / "job.toml"

    @property
    def model_folder(self) -> Path:
        return self.path / "model"

    @property
    def result(self) -> Path:
        return self.path / "result.nc"

    @property
    def picture(self) -> Path:
        return self.path / "fit.png"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def weights(self) -> Path:
        return self.path / "weights.npz"

    @property
    def log(self) -> Path:
        return self.path / "fit.log"

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    def of_recording(self, label: str) -> "RunDirectory":
        """One of several that were fitted together. It reads as a finished run."""
        return RunDirectory(self.path / "recordings" / label)

    def exists(self) -> bool:
        return (self.path / "provenance.json").is_file()

    def is_over(self) -> bool:
        """Whether the fit has reached its verdict, good or bad."""
        return self.exists() and self.read("summary").get("resumable") is False

    def is_owned(self) -> bool:
        """Whether a process is fitting here now."""
        return is_locked(self.path / ".lock")

    def checkpoint_numbers(self) -> list[int]:
        return sorted(int(path.name) for path in self.checkpoints.glob("*") if path.name.isdigit())

    def note_failure(self, cause: str) -> None:
        """Of something outside the fit, after which the run can resume."""
        if self.exists() and not self.is_over():
            failure = {"state": "failed", "failure": cause, "resumable": True}
            self.write("summary", self.read("summary") | failure)

    def read(self, name: str) -> dict[str, Any]:
        """One of the JSON files, or nothing if it is not there yet."""
        path = self.path / f"{name}.json"
        try:
            content = json.loads(path.read_bytes())
            version = content["format_version"]
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path}: damaged or not written by hpcfit ({error})") from None
        if version != FORMAT_VERSION:
            raise InputError(f"{path}: format {version} needs a later release of hpcfit")
        return content

    def remove(self, name: str) -> None:
        (self.path / f"{name}.json").unlink(missing_ok=True)

    def write(self, name: str, content: dict[str, Any]) -> None:
        write_text(self.path / f"{name}.json", json.dumps(as_written(content), indent=1) + "\n")

    @contextlib.contextmanager
    def owned(self) -> Iterator[None]:
        """Creates the folder and holds it. The system lets go when the process dies."""
        results = self.result, self.picture, self.report, self.weights
        ours = (self.job, *results, self.checkpoints, self.path / "summary.json")
        if (taken := [path.name for path in ours if path.exists()]) and not self.exists():
            raise InputError(
                f"{self.path}: it holds a {taken[0]} but is no run; choose another --out"
            )
        with locked(self.path, ".lock", "another process is working on this run"):
            yield


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def as_written(content: dict[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION} | _without_infinities(content)


def _without_infinities(value: Any) -> Any:
    """JSON has no word for them."""
    if isinstance(value, dict):
        return {key: _without_infinities(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_infinities(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
