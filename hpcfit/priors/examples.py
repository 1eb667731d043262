"""Simulated single and multiple spirals over a range of parameters, at the networks' scale."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.geometry.grid import Grid
from hpcfit.geometry.patterns import starting_pattern
from hpcfit.models import get_model
from hpcfit.models.parameters import Params
from hpcfit.solvers.simulation import Simulation, Times, rollout, steps_for

MODEL = get_model("aliev-panfilov")
SIDE, SPACING, BINNING = 128, 0.03, 2
INTERVAL, SPIN_UP, FRAMES = 2.0, 35, 24
RESOLUTION = 2.0  # of the time step
CROP = 32
BAND = 12.0  # the typical length of an excited band, in the networks' pixels
RANGES = {
    "D": (0.0006, 0.002),
    "k": (6, 11),
    "a": (0.05, 0.14),
    "eps0": (0.006, 0.06),
    "mu1": (0.09, 0.22),
    "mu2": (0.12, 0.3),
}


class Example(NamedTuple):
    params: Params
    states: np.ndarray  # (time, field, y, x), on the simulation's own grid


@functools.cache
def simulation(side: int = SIDE) -> Simulation:
    return Simulation(MODEL, Grid((side, side), SPACING))


def run(state: Array, params: Params, frames: int) -> np.ndarray:
    """The states that follow this one."""
    sheet = simulation(state.shape[-1])
    steps = np.int32(steps_for(sheet, params, INTERVAL, RESOLUTION))
    return np.array(_run(sheet, state, jax.tree.map(np.float32, params), steps, frames))


@functools.partial(jax.jit, static_argnums=4)
def _run(sheet: Simulation, state: Array, params: Params, steps: Array, frames: int) -> Array:
    return rollout(sheet, params, state, Times(INTERVAL, frames, steps), for_gradient=False)[1]


def random_parameters(rng: np.random.Generator) -> dict[str, float]:
    return MODEL.complete(
        {name: float(np.exp(rng.uniform(*np.log(span)))) for name, span in RANGES.items()}
    )


def example(seed: int, index: int, unseen: bool = False) -> Example:
    """Those that are `unseen` come from a stream that no training draws on."""
    rng = np.random.default_rng([seed, index, unseen])
    while True:
        params = random_parameters(rng)
        pattern = "multi-spiral" if index % 2 else "spiral"
        excited, refractory = starting_pattern(pattern, (SIDE, SIDE), rng, int(rng.integers(2, 6)))
        start = simulation().state_from(
            jnp.float32(0.95 * excited), jnp.float32(refractory), params
        )
        states = run(start, params, SPIN_UP + FRAMES)[SPIN_UP:]
        if (states[:, 0] > 0.5).mean((1, 2)).min() > 0.05:
            return Example(params, states)


def hidden_unit(params: Params) -> float:
    """The recovery field stays below this."""
    return params["k"] * (1 + params["b"]) ** 2 / 4


def binned(values: np.ndarray) -> np.ndarray:
    side = SIDE // BINNING
    return values.reshape(*values.shape[:-2], side, BINNING, side, BINNING).mean((-3, -1))


def training_set(seed: int, count: int) -> np.ndarray:
    """(simulation, time, field, y, x), with each field between 0 and 1."""
    examples = (example(seed, index) for index in range(count))
    return np.stack(
        [
            binned(e.states / np.reshape([1, hidden_unit(e.params)], (2, 1, 1))).astype(np.float16)
            for e in examples
        ]
    )


def random_clip(data: Array, key: Array, frames: int) -> Array:
    """(time, field, CROP, CROP), in one of the square's eight orientations."""
    where, how = jax.random.split(key)
    size = (1, frames, data.shape[2], CROP, CROP)
    corner = jax.random.randint(where, (5,), 0, np.subtract(data.shape, size) + 1)
    clip = jax.lax.dynamic_slice(data, corner, size)[0].astype(jnp.float32)
    return reoriented(clip, how)


def reoriented(squares: Array, key: Array) -> Array:
    """In one of the eight orientations of their last two axes."""
    flips = jax.random.bernoulli(key, shape=(3,))
    squares = jnp.where(flips[0], squares[..., ::-1], squares)
    squares = jnp.where(flips[1], squares[..., ::-1, :], squares)
    return jnp.where(flips[2], squares.swapaxes(-1, -2), squares)


def as_filmed(v: Array, key: Array, noise: Array | float) -> Array:
    """Frames under uneven light, with white noise of this deviation."""
    light, grain = jax.random.split(key)
    coarse = jax.random.uniform(light, (2, 3, 3), minval=-1)
    gain, offset = jax.image.resize(coarse, (2, *v.shape[-2:]), "linear")
    return (1 + 0.6 * gain) * v + 0.3 * offset + noise * jax.random.normal(grain, v.shape)
