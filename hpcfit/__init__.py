"""Fit differentiable cardiac simulations to voltage movies.

The names in `__all__` are the whole public API. Submodules are internal, and change freely.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hpcfit.errors import FitError, InputError

if TYPE_CHECKING:
    from hpcfit.runs.api import fit, forecast, simulate
    from hpcfit.runs.result import Result, load

__all__ = ["FitError", "InputError", "Result", "fit", "forecast", "load", "simulate"]


def __getattr__(name: str) -> Any:
    """Imports on first use, which keeps commands that only read a run quick."""
    if name not in __all__:
        raise AttributeError(f"module 'hpcfit' has no attribute '{name}'")
    module = "result" if name in ("Result", "load") else "api"
    return getattr(importlib.import_module(f"hpcfit.runs.{module}"), name)


def __dir__() -> list[str]:
    return __all__
