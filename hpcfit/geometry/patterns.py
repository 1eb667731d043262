"""Starting patterns: where the tissue is excited, and where it is refractory."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcfit.errors import InputError


def starting_pattern(
    name: str, shape: tuple[int, ...], rng: np.random.Generator, rotors: int = 4
) -> tuple[np.ndarray, np.ndarray]:
    """(excited, refractory), each between 0 and 1. Lengths are fractions of the tissue's sides."""
    position = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij", sparse=True)
    return pattern_at(name, position, rng, rotors)


def pattern_at(
    name: str, position: Sequence[np.ndarray], rng: np.random.Generator, rotors: int
) -> tuple[np.ndarray, np.ndarray]:
    """`position` has an array for each axis, from 0 to 1."""
    nowhere, axes = np.zeros(np.broadcast_shapes(*(x.shape for x in position))), len(position)
    if name == "rest":
        return nowhere, nowhere
    if name == "focal":
        centre = rng.uniform(0.15, 0.3, axes)
        distance = np.sqrt(sum((x - c) ** 2 for x, c in zip(position, centre, strict=True)))
        return nowhere + (distance < 0.1), nowhere
    if name == "pulse" and axes:
        return wave_at(nowhere + (0.3 - position[-1]) % 1)
    if axes < (3 if name == "scroll" else 2):
        raise InputError(f"simulate.start: a {name} does not fit in {axes} dimension(s)")

    depth = position[0] - 0.5 if axes == 3 else 0.0
    turns = nowhere
    for index in range(rotors if name == "multi-spiral" else 1):
        spread = 0.35 if name == "multi-spiral" else 0.04
        core = rng.uniform(0.5 - spread, 0.5 + spread, 2)
        tilt = rng.uniform(-0.2, 0.2, 2) * (name != "spiral")
        y, x = (position[axis] - core[axis] - tilt[axis] * depth for axis in (-2, -1))
        turns = turns + (-1) ** index * np.arctan2(y, x) / (2 * np.pi)
    return wave_at(turns % 1)


def wave_at(phase: Any) -> tuple[Any, Any]:
    """An excited band whose refractory tail lets it travel only towards lower phase."""
    return 1.0 * (phase < 0.16), 1.0 * ((phase > 0.12) & (phase < 0.5))
