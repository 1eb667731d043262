"""A run that is ready to be queued, and its place in a study."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcfit.errors import InputError
from hpcfit.service.runs.directory import RunDirectory

FITS, SCENARIOS = "fits", "scenarios"


@dataclass(frozen=True)
class Planned:
    """`inputs` are the files that it reads, and `problem` says what is wrong with them.

    `register` freezes the work in the run's directory, which must be owned.
    """

    run: RunDirectory
    inputs: frozenset[Path]
    register: Callable[[], None]
    problem: str | None = None


def kind_of(study: dict[str, Any]) -> str:
    return study.get("kind", FITS)


def earlier_study(root: Path, kind: str | None) -> dict[str, Any]:
    """The record of the study in this folder, if any. A single run has no `kind`."""
    folder = RunDirectory(root)
    earlier = folder.read("study")
    if earlier and kind_of(earlier) != kind:
        raise InputError(f"{root}: it holds a study of {kind_of(earlier)}; choose another --out")
    if kind and folder.exists():
        raise InputError(f"{root}: it holds one run; choose another --out")
    return earlier


class Roster:
    """A study's runs. Those with the same `key` of their settings as before keep their folders."""

    def __init__(
        self, root: Path, earlier: dict[str, Any], key: Callable[[dict[str, Any]], Hashable] = repr
    ) -> None:
        self.entries: list[dict[str, Any]] = list(earlier.get("runs", []))
        self._root, self._key = root, key
        self._names = {key(entry["settings"]): entry["name"] for entry in self.entries}

    def run_for(self, settings: dict[str, Any], file: str | Path) -> RunDirectory:
        """A new one is named after its number and this file."""
        if (key := self._key(settings)) not in self._names:
            stem = re.sub(r"[^A-Za-z0-9_.-]+", "_", Path(file).stem)
            self._names[key] = f"{len(self.entries):04d}-{stem[:40]}"
            self.entries.append({"name": self._names[key], "settings": settings})
        return RunDirectory(self._root / "runs" / self._names[key])
