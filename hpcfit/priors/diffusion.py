"""A denoising diffusion model of (v, r) states, with SDEdit and RePaint.

At noise level t in [0, 1], a state x in [-1, 1] is seen as cos(pi t / 2) x + sin(pi t / 2) noise.
The network predicts that mixture's velocity. Each field has its own level, so that a known
voltage can stay cleaner than the recovery field that is painted in beside it.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.priors.examples import random_clip
from hpcfit.priors.unet import UNet

STEPS = 10
RESAMPLINGS = 2
KNOWN_LEVEL = 0.15  # of the voltage during RePaint, relative to the recovery field's
EDIT_LEVEL = 0.35
SAMPLES = 4


class Prior(eqx.Module):
    memory: ClassVar[float] = 0.995  # of the moving average
    network: UNet

    def __init__(self, width: int, depth: int, key: Array) -> None:
        self.network = UNet(2, width, depth, key)

    def training_loss(self, _: "Prior", data: Array, key: Array) -> Array:
        keys = jax.random.split(key, 3)
        clean = 2 * jnp.moveaxis(random_clip(data, keys[0], 1)[0], 0, -1) - 1
        level, lead = jax.random.uniform(keys[1], (2,))
        levels = level * jnp.array([jnp.minimum(1, 2 * lead**2), 1])
        noise, (signal, spread) = jax.random.normal(keys[2], clean.shape), mixture(levels)
        velocity = self.network(signal * clean + spread * noise, levels)
        return jnp.mean((velocity - (signal * noise - spread * clean)) ** 2)

    def _denoised(self, x: Array, levels: Array) -> Array:
        signal, spread = mixture(levels)
        return jnp.clip(signal * x - spread * self.network(x, levels), -1, 1)

    def _step(self, x: Array, levels: Array, lower: Array, key: Array) -> Array:
        return posterior_draw(x, self._denoised(x, levels), levels, lower, key)

    def repaint(self, v: Array, key: Array) -> Array:
        """A recovery field for this voltage; both run from 0 to 1."""
        known, shares = 2 * v - 1, jnp.array([KNOWN_LEVEL, 1])

        def visit(x: Array, where: tuple[Array, Array]) -> tuple[Array, None]:
            index, keys = where[0], jax.random.split(where[1], 3)
            levels, lower = (shares * (STEPS - index // RESAMPLINGS - i) / STEPS for i in (0, 1))
            x = x.at[..., 0].set(_noised(known, 0, levels[0], keys[0]))
            x = self._step(x, levels, lower, keys[1])
            again = index % RESAMPLINGS < RESAMPLINGS - 1
            return jnp.where(again, _noised(x, lower, levels, keys[2]), x), None

        first, *keys = jax.random.split(key, STEPS * RESAMPLINGS + 1)
        start = jax.random.normal(first, (*v.shape, 2))
        x, _ = jax.lax.scan(visit, start, (jnp.arange(len(keys)), jnp.stack(keys)))
        return (x[..., 1] + 1) / 2

    def edit(self, v: Array, r: Array, key: Array) -> Array:
        """SDEdit: the model voltage that remains once this state is drowned and denoised."""
        first, *keys = jax.random.split(key, STEPS // 2 + 1)
        levels = jnp.linspace(EDIT_LEVEL, 0, len(keys) + 1)[:, None] * jnp.ones(2)
        x = _noised(2 * jnp.stack([v, r], -1) - 1, 0, levels[0], first)
        visits = levels[:-1], levels[1:], jnp.stack(keys)
        x, _ = jax.lax.scan(lambda x, where: (self._step(x, *where), None), x, visits)
        return (x[..., 0] + 1) / 2

    @eqx.filter_jit
    def state_for(self, image: Array, key: Array, edit: bool = True) -> Array:
        """(v, r) for a spiral-like image, as a mean over a few samples."""
        keys = jax.random.split(key, (3, SAMPLES))
        v = jnp.clip(image, 0, 1)
        r = jax.vmap(self.repaint, (None, 0))(v, keys[0])
        if edit:
            v = jax.vmap(self.edit, (None, 0, 0))(v, r, keys[1]).mean(0)
            r = jax.vmap(self.repaint, (None, 0))(v, keys[2])
        return jnp.clip(jnp.stack([v, r.mean(0)]), 0, 1)


def mixture(levels: Array | float) -> tuple[Array, Array]:
    angle = jnp.pi / 2 * jnp.minimum(levels, 0.999)
    return jnp.cos(angle), jnp.sin(angle)


def posterior_draw(x: Array, clean: Array, levels: Array, lower: Array, key: Array) -> Array:
    """DDPM's step to the `lower` levels, given an estimate of the `clean` state."""
    (signal, spread), (new_signal, new_spread) = mixture(levels), mixture(lower)
    ratio = signal / new_signal
    added = 1 - ratio**2
    mean = ratio * new_spread**2 * x + new_signal * added * clean
    deviation = jnp.sqrt(added) * new_spread / spread
    return mean / spread**2 + deviation * jax.random.normal(key, x.shape)


def _noised(x: Array, levels: Array | float, higher: Array, key: Array) -> Array:
    ratio = mixture(higher)[0] / mixture(levels)[0]
    return ratio * x + jnp.sqrt(jnp.maximum(1 - ratio**2, 0)) * jax.random.normal(key, x.shape)
