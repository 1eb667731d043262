"""The shortcuts that the command line and the Python API offer for common job keys."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

READING = ("dx", "dt", "var", "frames", "time_axis", "channel", "position", "crop", "signal")
KEYS = {
    **{name: f"recording.{name}" for name in READING},
    "model": "model.name",
    "members": "ensemble.members",
    "devices": "devices.count",
    "seed": "seed",
}


def as_overrides(
    guess: Mapping[str, Any] | None = None,
    fix: Mapping[str, Any] | None = None,
    free: Sequence[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    separate: Sequence[str] | None = None,
    **flags: Any,
) -> dict[str, Any]:
    overrides = {KEYS[name]: value for name, value in flags.items() if value is not None}
    overrides |= {f"model.guess.{name}": value for name, value in (guess or {}).items()}
    overrides |= {f"model.fix.{name}": value for name, value in (fix or {}).items()}
    lists = {"model.free": free, "model.separate": separate}
    return overrides | {key: x for key, x in lists.items() if x} | dict(settings or {})


def with_further(
    overrides: Mapping[str, Any], paths: Sequence[str | os.PathLike[str]]
) -> dict[str, Any]:
    """The recordings that follow the first are labelled 2, 3 and so on."""
    return {f"further.{n}.path": os.fspath(x) for n, x in enumerate(paths, 2)} | dict(overrides)
