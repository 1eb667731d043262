"""Which parameters are fitted, and between what bounds. Fits move their logarithms.

A parameter with a unit is moved in that unit, but its coordinate is called a logarithm too.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.errors import InputError
from hpcfit.models.model import Model, Parameter
from hpcfit.recordings.survey import Scales

Range = tuple[float, float]


@dataclass(frozen=True)
class ParameterSpace:
    model: Model
    free: tuple[str, ...]
    fixed: tuple[tuple[str, float], ...]
    bounds: tuple[Range, ...]
    starts: tuple[Range, ...]
    mapped: tuple[str, ...] = ()  # those that vary in space, smoothly over `map_width` cells
    map_width: float = 0.0

    @classmethod
    def create(
        cls,
        model: Model,
        scales: Scales,
        guesses: Sequence[Mapping[str, float]],
        fix: Mapping[str, float],
        free: Sequence[str],
        bounds: Mapping[str, Range],
    ) -> "ParameterSpace":
        def in_units(parameter: Parameter, span: Range) -> Range:
            unit = scales.duration**parameter.time_power * scales.wavelength**parameter.length_power
            return span[0] * unit, span[1] * unit

        def bounds_of(parameter: Parameter) -> Range:
            low, high = bounds.get(parameter.name) or in_units(parameter, parameter.bounds)
            for value in (guess[parameter.name] for guess in guesses if parameter.name in guess):
                if low <= value <= high:
                    continue
                if parameter.name in bounds:
                    raise InputError(
                        f"the guess {parameter.name} = {value} is outside model.bounds, "
                        f"{low} to {high}"
                    )
                unit = parameter.unit
                room = (value - unit, value + unit) if unit else (value / 2, value * 2)
                low, high = min(low, room[0]), max(high, room[1])
            return low, high

        named = {name for guess in guesses for name in guess} | set(bounds)
        for p in model.parameters:
            if p.tied_to and p.name not in free and p.name in named:
                raise InputError(
                    f"model: {p.name} follows {p.tied_to} unless freed; add --free {p.name}"
                )
        fitted = [p for p in model.parameters if not p.tied_to or p.name in free]
        fitted = [p for p in fitted if p.name not in fix]
        return cls(
            model,
            free=tuple(p.name for p in fitted),
            fixed=tuple(fix.items()),
            bounds=tuple(bounds_of(p) for p in fitted),
            starts=tuple(bounds.get(p.name) or in_units(p, p.starts) for p in fitted),
        )

    @functools.cached_property
    def units(self) -> tuple[float | None, ...]:
        return tuple(p.unit for name in self.free for p in self.model.parameters if p.name == name)

    def logs(self, values: Any) -> np.ndarray:
        pairs = zip(values, self.units, strict=True)
        return np.array([x / unit if unit else math.log(x) for x, unit in pairs])

    @property
    def low(self) -> np.ndarray:
        return self.logs(low for low, _ in self.bounds)

    @property
    def high(self) -> np.ndarray:
        return self.logs(high for _, high in self.bounds)

    def params(self, logs: Any) -> dict[str, Any]:
        """Every parameter, from the free ones' logarithms: on the host, or under a trace."""
        exp = jnp.exp if isinstance(logs, Array) else math.exp
        free = {
            name: unit * logs[index] if unit else exp(logs[index])
            for index, (name, unit) in enumerate(zip(self.free, self.units, strict=True))
        }
        return self.model.complete(free | dict(self.fixed))

    def reported(self, logs: np.ndarray) -> dict[str, float]:
        """The free and the fixed parameters, but for auxiliary ones and those that follow."""
        own = {*self.free, *dict(self.fixed)} - {
            p.name for p in self.model.parameters if p.auxiliary
        }
        return {name: float(value) for name, value in self.params(logs).items() if name in own}

    def named_maps(self, maps: Any) -> dict[str, Any]:
        """A parameter that follows a mapped one follows its map too."""
        named, own = dict(zip(self.mapped, maps, strict=True)), {*self.free, *dict(self.fixed)}
        tied = (p for p in self.model.parameters if p.name not in own and p.tied_to in named)
        return named | {p.name: named[str(p.tied_to)] for p in tied}

    def vector(self, logs: np.ndarray) -> np.ndarray:
        return np.array(list(self.params(logs).values()), np.float32)

    def bounded(self, unbounded: Array) -> Array:
        """Logarithms within their bounds, from any real numbers."""
        return self.low + (self.high - self.low) * jax.nn.sigmoid(unbounded)

    def unbounded(self, logs: np.ndarray) -> np.ndarray:
        fraction = np.clip((logs - self.low) / (self.high - self.low), 1e-3, 1 - 1e-3)
        return np.log(fraction / (1 - fraction))

    def on_bounds(self, logs: np.ndarray) -> list[str]:
        margin = np.minimum(logs - self.low, self.high - logs)
        return [name for name, gap in zip(self.free, margin, strict=True) if gap < 0.01]

    def draw(self, seed: int, member: int, count: int, given: Mapping[str, float]) -> np.ndarray:
        """This member's run of one scrambled Sobol sequence, with the `given` values put in."""
        from scipy.stats import qmc  # slow to import

        if set(self.free) <= set(given):
            return np.clip(self.logs(given[name] for name in self.free)[None], self.low, self.high)
        sequence = qmc.Sobol(len(self.free), rng=seed)
        if member:
            sequence.fast_forward(member * count)
        low, high = (self.logs(ends) for ends in zip(*self.starts, strict=True))
        logs = low + (high - low) * sequence.random(count)
        for index, name in enumerate(self.free):
            if name in given:
                logs[:, index] = self.logs(given.get(n, 1) for n in self.free)[index]
        return np.clip(logs, self.low, self.high)
