"""The shortcuts that the command line and the Python API offer for common job keys."""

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
    **flags: Any,
) -> dict[str, Any]:
    overrides = {KEYS[name]: value for name, value in flags.items() if value is not None}
    overrides |= {f"model.guess.{name}": value for name, value in (guess or {}).items()}
    overrides |= {f"model.fix.{name}": value for name, value in (fix or {}).items()}
    return overrides | ({"model.free": free} if free else {}) | dict(settings or {})
