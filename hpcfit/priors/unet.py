"""A small U-Net on (y, x, channel) images of any size."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

LEVELS = (1, 2, 4)  # widths, relative to the first
FREQUENCIES = 8


class Convolution(eqx.Module):
    """3 x 3. Channels come last, which is what both CPUs and tensor cores want."""

    weight: Array
    bias: Array

    def __init__(self, inputs: int, outputs: int, key: Array, gain: float = 1.0) -> None:
        self.weight = gain * jax.random.normal(key, (3, 3, inputs, outputs)) / (9 * inputs) ** 0.5
        self.bias = jnp.zeros(outputs)

    def __call__(self, x: Array) -> Array:
        axes = "NHWC", "HWIO", "NHWC"
        y = jax.lax.conv_general_dilated(x[None], self.weight, (1, 1), "SAME", None, None, axes)
        return y[0] + self.bias


class Block(eqx.Module):
    """Residual, and scaled and shifted by the noise levels. No statistic is taken over space."""

    first: Convolution
    second: Convolution
    modulation: eqx.nn.Linear

    def __init__(self, width: int, context: int, key: Array) -> None:
        keys = jax.random.split(key, 3)
        self.first = Convolution(width, width, keys[0], 1.4)
        self.second = Convolution(width, width, keys[1], 0.3)
        self.modulation = eqx.nn.Linear(context, 2 * width, key=keys[2])

    def __call__(self, x: Array, context: Array) -> Array:
        scale, shift = jnp.split(self.modulation(context), 2)
        return x + self.second(jax.nn.relu(self.first(jax.nn.relu(x)) * (1 + scale) + shift))


class UNet(eqx.Module):
    embedding: eqx.nn.Linear
    entry: Convolution
    down: list[list[Block]]
    up: list[list[Block]]
    shrink: list[Array]
    grow: list[Array]
    exit: Convolution

    def __init__(self, channels: int, width: int, depth: int, key: Array, given: int = 0) -> None:
        """Its input has so many `given` channels more than its output."""
        keys = iter(jax.random.split(key, 3 + 2 * len(LEVELS) * (depth + 1)))
        widths, context = [width * factor for factor in LEVELS], 4 * width

        def matrix(inputs: int, outputs: int) -> Array:
            return jax.random.normal(next(keys), (inputs, outputs)) / inputs**0.5

        self.embedding = eqx.nn.Linear(channels * FREQUENCIES, context, key=next(keys))
        self.entry = Convolution(channels + given, width, next(keys))
        self.down = [[Block(w, context, next(keys)) for _ in range(depth)] for w in widths]
        self.up = [[Block(w, context, next(keys)) for _ in range(depth)] for w in widths]
        self.shrink = [matrix(4 * w, 2 * w) for w in widths[:-1]]
        self.grow = [matrix(2 * w, 4 * w) for w in widths[:-1]]
        self.exit = Convolution(width, channels, next(keys), 0.1)

    def __call__(self, image: Array, levels: Array) -> Array:
        """`levels` holds each channel's noise level, from 0 to 1."""
        waves = jnp.cos(jnp.pi / 2 * levels[:, None] * jnp.arange(1, FREQUENCIES + 1))
        context = jax.nn.silu(self.embedding(waves.ravel()))
        rows, columns, _ = image.shape
        padding = [(0, -n % LEVELS[-1]) for n in (rows, columns)]
        x, skips = self.entry(jnp.pad(image, [*padding, (0, 0)], "edge")), []
        for level, blocks in enumerate(self.down):
            if level:
                skips.append(x)
                x = _fold(x) @ self.shrink[level - 1]
            for block in blocks:
                x = block(x, context)
        for level, blocks in reversed(list(enumerate(self.up))):
            for block in blocks:
                x = block(x, context)
            if level:
                x = (skips.pop() + _unfold(x @ self.grow[level - 1])) / 2**0.5
        return self.exit(x)[:rows, :columns]


def _fold(x: Array) -> Array:
    """Each 2 x 2 square becomes channels."""
    rows, columns = x.shape[0] // 2, x.shape[1] // 2
    return x.reshape(rows, 2, columns, 2, -1).swapaxes(1, 2).reshape(rows, columns, -1)


def _unfold(x: Array) -> Array:
    rows, columns, _ = x.shape
    return x.reshape(rows, columns, 2, 2, -1).swapaxes(1, 2).reshape(2 * rows, 2 * columns, -1)
