"""A diffusion model of the waves' complex field z, given what a few electrodes show of it.

The electrodes reach the network as their kriged field and its variance, so that any number and any
layout look alike to it. It supplies what no linear estimate has: that fronts keep their spacing,
and all come from a few cores.
"""

import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.inference.harmonics import LARGEST
from hpcfit.priors.diffusion import mixture, posterior_draw
from hpcfit.priors.examples import reoriented
from hpcfit.priors.phase_examples import CANVAS, WAVELENGTH
from hpcfit.priors.phases import NUGGET, covariance, kriged
from hpcfit.priors.unet import LEVELS, UNet

DENSITIES = (4, 24)  # electrodes to a squared wavelength, in training
MOST_ELECTRODES = 144
NOISE = 0.04  # in each part of their z
STEPS = 16


class PhasePrior(eqx.Module):
    """What it is `given` is (y, x, part): both parts of the kriged z, its variance, the tissue."""

    memory: ClassVar[float] = 0.998  # of the moving average
    network: UNet

    def __init__(self, width: int, depth: int, key: Array) -> None:
        self.network = UNet(2, width, depth, key, given=4)

    def training_loss(self, _: "PhasePrior", data: Array, key: Array) -> Array:
        keys = jax.random.split(key, 4)
        example = _random_view(data, keys[0])
        clean, tissue = example[..., :2], example[..., 2:]
        # Which way the fronts run is settled at the highest levels, so those come up most often.
        level = jax.random.uniform(keys[1]) ** 0.6
        noise, (signal, spread) = jax.random.normal(keys[2], clean.shape), mixture(level)
        given = as_observed(example, keys[3])
        velocity = self._velocity(signal * clean + spread * noise, level, given)
        errors = tissue * (velocity - (signal * noise - spread * clean))
        return jnp.sum(errors**2) / (2 * tissue.sum())

    @eqx.filter_jit
    def draw(self, given: Array, keys: Array) -> Array:
        """One z for each key, as (key, y, x, part)."""
        rows, columns, _ = given.shape
        # As in training, there is no tissue around. The U-Net's own padding would continue it.
        padding = [(0, max(CANVAS - n, -n % LEVELS[-1])) for n in (rows, columns)]
        drawn = jax.vmap(self._draw, (None, 0))(jnp.pad(given, [*padding, (0, 0)]), keys)
        return drawn[:, :rows, :columns]

    def _draw(self, given: Array, key: Array) -> Array:
        def visit(x: Array, where: tuple[Array, ...]) -> tuple[Array, None]:
            level, lower, key = where
            signal, spread = mixture(level)
            clean = signal * x - spread * self._velocity(x, level, given)
            return posterior_draw(x, jnp.clip(clean, -LARGEST, LARGEST), level, lower, key), None

        keys, levels = jax.random.split(key, STEPS + 1), jnp.linspace(1, 0, STEPS + 1) ** 0.7
        start = jax.random.normal(keys[0], (*given.shape[:2], 2))
        return jax.lax.scan(visit, start, (levels[:-1], levels[1:], keys[1:]))[0]

    def _velocity(self, x: Array, level: Array, given: Array) -> Array:
        seen = jnp.concatenate([x, given], -1) * given[..., -1:]
        return self.network(seen, jnp.full(2, level))


def as_observed(example: Array, key: Array, density: float | None = None) -> Array:
    """What the prior is given, of electrodes at random pixels."""
    keys, (z, tissue) = jax.random.split(key, 3), jnp.split(example.reshape(-1, 3), [2], 1)
    drawn = DENSITIES[0] * (DENSITIES[1] / DENSITIES[0]) ** jax.random.uniform(keys[0])
    count = (density or drawn) * tissue.sum() / WAVELENGTH**2
    lots = tissue[:, 0] + jax.random.uniform(keys[1], (len(z),))
    _, chosen = jax.lax.top_k(lots, MOST_ELECTRODES)
    towards = jnp.asarray(_covariance_of_pixels())[chosen]
    noise = jnp.where(jnp.arange(MOST_ELECTRODES) < count, NUGGET, 1e6)
    values = z[chosen] + NOISE * jax.random.normal(keys[2], (MOST_ELECTRODES, 2))
    among = towards[:, chosen] + jnp.diag(noise)
    mean, variance = kriged(among, towards, values, lambda a, b: jnp.linalg.inv(a) @ b)
    return jnp.concatenate([mean, variance[:, None], tissue], 1).reshape(CANVAS, CANVAS, 4)


@functools.cache
def _covariance_of_pixels() -> np.ndarray:
    places = np.indices((CANVAS, CANVAS)).reshape(2, -1).T / WAVELENGTH
    return covariance(places, places).astype(np.float32)


def _random_view(data: Array, key: Array) -> Array:
    """In one of the square's eight orientations, and at any moment of its cycle."""
    keys = jax.random.split(key, 3)
    example = data[jax.random.randint(keys[0], (), 0, len(data))].astype(jnp.float32)
    example = reoriented(example.T, keys[1]).T
    turn = jnp.exp(2j * jnp.pi * jax.random.uniform(keys[2]))
    z = turn * jax.lax.complex(example[..., 0], example[..., 1])
    return jnp.stack([z.real, z.imag, example[..., 2]], -1)
