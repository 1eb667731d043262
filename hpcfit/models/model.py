"""What a cell model declares. Every solver derives from this and nothing else."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hpcfit.errors import InputError, suggestion

Params = Mapping[str, Any]
"""Parameter values by name: floats, or JAX scalars under a transformation."""


@dataclass(frozen=True)
class Parameter:
    """A positive constant of a model.

    `bounds` and `starts` count time in action potential durations and length in wavelengths,
    so that they hold whatever units a recording uses. Fits move its logarithm; one with a `unit`
    may have either sign, and is moved in that unit. An `auxiliary` one describes the recording.
    """

    name: str
    default: float
    bounds: tuple[float, float]
    starts: tuple[float, float]
    time_power: int = 0
    length_power: int = 0
    tied_to: str | None = None
    unit: float | None = None
    auxiliary: bool = False


@dataclass(frozen=True)
class Field:
    """A state variable, with its values in resting and in refractory tissue."""

    name: str
    rest: float
    refractory: Callable[[Params], Any]
    limits: tuple[float, float] = (0.0, math.inf)


VOLTAGE = Field("v", rest=0.0, refractory=lambda p: 0.0, limits=(0.0, 1.0))


@dataclass(frozen=True)
class Model:
    """Pointwise kinetics. The first field is the voltage, which alone diffuses, at rate `D`.

    `stiffness` bounds the fastest decay rate of `rates`, and so sets the stable time step.
    """

    name: str
    fields: tuple[Field, ...]
    parameters: tuple[Parameter, ...]
    rates: Callable[[Sequence[Any], Params], tuple[Any, ...]]
    stiffness: Callable[[Params], float]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    def extended(self, *parameters: Parameter) -> "Model":
        """With parameters that the tissue, its drive or the camera reads."""
        return replace(self, parameters=(*self.parameters, *parameters))

    def check_names(self, names: Sequence[str], where: str) -> None:
        for name in names:
            if name not in self.parameter_names:
                hint = suggestion(name, self.parameter_names)
                raise InputError(f"{where}: {self.name} has no parameter '{name}'; {hint}")

    def complete(self, given: Params) -> dict[str, Any]:
        """Every parameter: the given value, else the one it is tied to, else its default."""
        self.check_names(list(given), "parameters")
        values = {p.name: given.get(p.name, p.default) for p in self.parameters}
        tied = {p.name: p.tied_to for p in self.parameters if p.tied_to and p.name not in given}
        return values | {name: values[source] for name, source in tied.items()}
