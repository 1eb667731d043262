"""Differentiable cardiac simulations, and fits of them to voltage movies.

The names in `__all__` are the whole public API. Submodules are internal, and change freely.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hpcfit.errors import FitError, InputError

if TYPE_CHECKING:
    from hpcfit.forcing.forcing import Forcing
    from hpcfit.forcing.stimulus import Stimulus
    from hpcfit.geometry.grid import Grid
    from hpcfit.geometry.particles import Particles
    from hpcfit.io.cell_models.reading import read_model
    from hpcfit.measurements.camera import Camera
    from hpcfit.measurements.measurement import Measurement
    from hpcfit.measurements.voltage import Voltage
    from hpcfit.models import get_model
    from hpcfit.models.model import Field, Model
    from hpcfit.models.parameters import Parameter
    from hpcfit.service.api import fit, forecast, simulate
    from hpcfit.service.results.result import Result, load
    from hpcfit.solvers.simulation import Simulation

__all__ = [
    "Camera",
    "Field",
    "FitError",
    "Forcing",
    "Grid",
    "InputError",
    "Measurement",
    "Model",
    "Parameter",
    "Particles",
    "Result",
    "Simulation",
    "Stimulus",
    "Voltage",
    "fit",
    "forecast",
    "get_model",
    "load",
    "read_model",
    "simulate",
]

_MODULES = {
    "forcing.forcing": ["Forcing"],
    "forcing.stimulus": ["Stimulus"],
    "geometry.grid": ["Grid"],
    "geometry.particles": ["Particles"],
    "io.cell_models.reading": ["read_model"],
    "measurements.camera": ["Camera"],
    "measurements.measurement": ["Measurement"],
    "measurements.voltage": ["Voltage"],
    "models": ["get_model"],
    "models.model": ["Field", "Model"],
    "models.parameters": ["Parameter"],
    "service.api": ["fit", "forecast", "simulate"],
    "service.results.result": ["Result", "load"],
    "solvers.simulation": ["Simulation"],
}


def __getattr__(name: str) -> Any:
    """Imports on first use, which keeps commands that only read a run quick."""
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"hpcfit.{module}"), name)
    raise AttributeError(f"module 'hpcfit' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
