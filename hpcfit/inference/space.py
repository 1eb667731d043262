"""Which parameters are fitted, and between what bounds. Fits move their logarithms.

A parameter with a unit is moved in that unit, but its coordinate is called a logarithm too.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.inference.sobol import sobol_points
from hpcfit.models.parameters import Parameter, Range, completed


@dataclass(frozen=True)
class ParameterSpace:
    """`declared` are all those of the model, the geometry, the forcing and the measurement.

    `bounds` and `starts` have one range for each of the `free` ones.
    """

    declared: tuple[Parameter, ...]
    free: tuple[str, ...]
    fixed: tuple[tuple[str, float], ...]
    bounds: tuple[Range, ...]
    starts: tuple[Range, ...]
    mapped: tuple[str, ...] = ()  # those that vary in space, smoothly over `map_width` cells
    map_width: float = 0.0

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(p.name for p in self.declared)

    @functools.cached_property
    def units(self) -> tuple[float | None, ...]:
        return tuple(self.declared[self.names.index(name)].unit for name in self.free)

    def logs(self, values: Any) -> np.ndarray:
        pairs = zip(values, self.units, strict=True)
        return np.array([x / unit if unit else math.log(x) for x, unit in pairs])

    @property
    def low(self) -> np.ndarray:
        return self.logs(low for low, _ in self.bounds)

    @property
    def high(self) -> np.ndarray:
        return self.logs(high for _, high in self.bounds)

    @property
    def start_box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.logs(low for low, _ in self.starts), self.logs(high for _, high in self.starts)

    def narrowed(self, limits: Mapping[str, Range]) -> "ParameterSpace":
        pairs = zip(self.free, self.bounds, strict=True)
        bounds = (np.clip(limits.get(name, span), *span).tolist() for name, span in pairs)
        return dataclasses.replace(self, bounds=tuple(map(tuple, bounds)))

    def starting_from(self, name: str, least: float) -> "ParameterSpace":
        """With this parameter no lower, and its starts up to three times as high."""
        starts = (
            (least, 3 * least) if n == name else x
            for n, x in zip(self.free, self.starts, strict=True)
        )
        return dataclasses.replace(self.narrowed({name: (least, math.inf)}), starts=tuple(starts))

    def params(self, logs: Any) -> dict[str, Any]:
        """Every parameter, from the free ones' logarithms: on the host, or under a trace."""
        exp = jnp.exp if isinstance(logs, Array) else math.exp
        free = {
            name: unit * logs[index] if unit else exp(logs[index])
            for index, (name, unit) in enumerate(zip(self.free, self.units, strict=True))
        }
        return completed(self.declared, free | dict(self.fixed))

    def reported(self, logs: np.ndarray) -> dict[str, float]:
        """The free and the fixed parameters, but for auxiliary ones and those that follow."""
        own = {*self.free, *dict(self.fixed)} - {p.name for p in self.declared if p.auxiliary}
        return {name: float(value) for name, value in self.params(logs).items() if name in own}

    def named_maps(self, maps: Any) -> dict[str, Any]:
        """A parameter that follows a mapped one follows its map too."""
        named, own = dict(zip(self.mapped, maps, strict=True)), {*self.free, *dict(self.fixed)}
        tied = (p for p in self.declared if p.name not in own and p.tied_to in named)
        return named | {p.name: named[str(p.tied_to)] for p in tied}

    def vector(self, logs: np.ndarray) -> np.ndarray:
        return np.array(list(self.params(logs).values()), np.float32)

    def bounded(self, unbounded: Array) -> Array:
        """Logarithms within their bounds, from any real numbers."""
        return self.low + (self.high - self.low) * jax.nn.sigmoid(unbounded)

    def unbounded(self, logs: np.ndarray) -> np.ndarray:
        fraction = np.clip((logs - self.low) / (self.high - self.low), 1e-3, 1 - 1e-3)
        return np.log(fraction / (1 - fraction))

    def slopes(self, logs: np.ndarray) -> np.ndarray:
        """The derivatives of `bounded` where it gives these."""
        return (logs - self.low) * (self.high - logs) / (self.high - self.low)

    def draw(self, seed: int, member: int, count: int, given: Mapping[str, float]) -> np.ndarray:
        """This member's run of one scrambled Sobol sequence, with the `given` values put in."""
        if set(self.free) <= set(given):
            return np.clip(self.logs(given[name] for name in self.free)[None], self.low, self.high)
        low, high = self.start_box
        logs = low + (high - low) * sobol_points(len(self.free), seed, member * count, count)
        for index, name in enumerate(self.free):
            if name in given:
                logs[:, index] = self.logs(given.get(n, 1) for n in self.free)[index]
        return np.clip(logs, self.low, self.high)
