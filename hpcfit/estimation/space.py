"""Which parameters are fitted, and between what bounds. Fits move their logarithms."""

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
                low, high = min(low, value / 2), max(high, value * 2)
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

    @property
    def low(self) -> np.ndarray:
        return np.log([low for low, _ in self.bounds])

    @property
    def high(self) -> np.ndarray:
        return np.log([high for _, high in self.bounds])

    def params(self, logs: Any) -> dict[str, Any]:
        """Every parameter, from the free ones' logarithms: on the host, or under a trace."""
        exp = jnp.exp if isinstance(logs, Array) else math.exp
        free = {name: exp(logs[index]) for index, name in enumerate(self.free)}
        return self.model.complete(free | dict(self.fixed))

    def reported(self, logs: np.ndarray) -> dict[str, float]:
        """The free and the fixed parameters, without those that only follow another."""
        own = {*self.free, *dict(self.fixed)}
        return {name: float(value) for name, value in self.params(logs).items() if name in own}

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
            return np.clip(np.log([[given[name] for name in self.free]]), self.low, self.high)
        sequence = qmc.Sobol(len(self.free), rng=seed)
        if member:
            sequence.fast_forward(member * count)
        low, high = np.log(self.starts).T
        logs = low + (high - low) * sequence.random(count)
        for index, name in enumerate(self.free):
            if name in given:
                logs[:, index] = math.log(given[name])
        return np.clip(logs, self.low, self.high)
