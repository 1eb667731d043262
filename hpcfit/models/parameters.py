"""The named numbers that a model, a geometry, a forcing or a measurement owns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.errors import InputError, suggestion

Params = Mapping[str, Any]
"""Values by name: numbers, JAX scalars, or maps with one value a cell."""
Range = tuple[float, float]


@dataclass(frozen=True)
class Parameter:
    """A constant that can be fitted. Fits move its logarithm, unless it has a `unit`.

    Args:
        name: Its key among the parameters.
        default: Its value where none is given.
        bounds: The range that a fit keeps it in. Without one, a fit takes a factor of 30 either
            side of the default.
        starts: The range from which a fit draws starts. Without one, a factor of 2 either side.
        time_power: The power of time in its dimension. With `length_power`, it makes the given
            ranges count time in action potential durations and length in wavelengths, so that they
            hold whatever units a recording uses.
        length_power: The power of length in its dimension.
        tied_to: A parameter whose value it takes, unless it is given or freed.
        unit: For one that may have either sign, a change that matters. Ranges that are not given
            then reach 3 and 0.5 units either side of the default.
        auxiliary: Whether it describes the recording, and is left out of the reported parameters.
    """

    name: str
    default: float
    bounds: Range | None = None
    starts: Range | None = None
    time_power: int = 0
    length_power: int = 0
    tied_to: str | None = None
    unit: float | None = None
    auxiliary: bool = False

    def __post_init__(self) -> None:
        for name in ("bounds", "starts"):
            if (span := getattr(self, name)) is not None:
                check_range(f"parameter {self.name}", name, span)
                object.__setattr__(self, name, tuple(span))  # a list could not key a cache


def check_range(owner: str, name: str, span: Range) -> None:
    if np.shape(span) != (2,) or not span[0] <= span[1]:
        raise InputError(f"{owner}: its {name} are (lowest, highest), and not {span!r}")


def check_names(known: Sequence[Parameter], names: Iterable[str], where: str, owner: str) -> None:
    choices = [parameter.name for parameter in known]
    for name in names:
        if name not in choices:
            raise InputError(
                f"{where}: {owner} has no parameter '{name}'; {suggestion(name, choices)}"
            )


def completed(known: Sequence[Parameter], given: Params) -> dict[str, Any]:
    """Each one's given value, else that of the one it is tied to, else its default."""
    values = {p.name: given.get(p.name, p.default) for p in known}
    tied = {p.name: p.tied_to for p in known if p.tied_to and p.name not in given}
    return values | {name: values[source] for name, source in tied.items()}
