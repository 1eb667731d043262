"""V-JEPA: a vision transformer that learns by predicting the features of masked patches.

The targets come from a moving average of the encoder, which sees the whole clean clip. The encoder
sees part of it, with noise and uneven light, and so learns to disregard those.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.priors.examples import CROP, as_filmed, random_clip

CLIP = 4  # frames
PATCH = 8
ACROSS = CROP // PATCH
TOKENS = CLIP * ACROSS**2
VISIBLE = TOKENS // 2
HEADS = 4


def _normalised(x: Array) -> Array:
    return jax.nn.standardize(x, epsilon=1e-5)


class Layer(eqx.Module):
    attention: eqx.nn.MultiheadAttention
    mlp: eqx.nn.MLP

    def __init__(self, width: int, key: Array) -> None:
        keys = jax.random.split(key)
        self.attention = eqx.nn.MultiheadAttention(HEADS, width, key=keys[0])
        self.mlp = eqx.nn.MLP(width, width, 2 * width, 1, key=keys[1])

    def __call__(self, tokens: Array) -> Array:
        x = _normalised(tokens)
        tokens += self.attention(x, x, x)
        return tokens + jax.vmap(self.mlp)(_normalised(tokens))


class Encoder(eqx.Module):
    """`mean` and `deviation` are the training set's, and z-score every input."""

    memory: ClassVar[float] = 0.998  # of the moving average
    embedding: eqx.nn.Linear
    positions: Array
    layers: list[Layer]
    queries: Array
    predictor: list[Layer]
    readout: eqx.nn.Linear
    mean: Array
    deviation: Array

    def __init__(self, width: int, depth: int, key: Array) -> None:
        keys = jax.random.split(key, 2 * depth + 4)
        self.embedding = eqx.nn.Linear(PATCH**2, width, key=keys[0])
        self.positions = 0.1 * jax.random.normal(keys[1], (TOKENS, width))
        self.queries = 0.5 * jax.random.normal(keys[2], (TOKENS, width))
        self.readout = eqx.nn.Linear(width, width, key=keys[3])
        self.layers = [Layer(width, key) for key in keys[4 : 4 + depth]]
        self.predictor = [Layer(width, key) for key in keys[4 + depth : 4 + depth + -(-depth // 2)]]
        self.mean, self.deviation = jnp.zeros(()), jnp.ones(())

    def scaled_to(self, voltages: Array) -> "Encoder":
        statistics = voltages.mean(dtype=jnp.float32), voltages.std(dtype=jnp.float32)
        return eqx.tree_at(lambda e: (e.mean, e.deviation), self, statistics)

    def tokens(self, clip: Array, visible: Array | slice = slice(None)) -> Array:
        """Features of a (CLIP, CROP, CROP) clip's patches, in the order time, y, x."""
        mean, deviation = jax.lax.stop_gradient((self.mean, self.deviation))
        patches = ((clip - mean) / deviation).reshape(CLIP, ACROSS, PATCH, ACROSS, PATCH)
        patches = patches.swapaxes(2, 3).reshape(TOKENS, -1)
        x = jax.vmap(self.embedding)(patches[visible]) + self.positions[visible]
        for layer in self.layers:
            x = layer(x)
        return _normalised(x)

    def training_loss(self, target: "Encoder", data: Array, key: Array) -> Array:
        keys = jax.random.split(key, 5)
        clip = random_clip(data, keys[0], CLIP)[:, 0]
        # Masks are mostly tubes through time, or the next frame would give the answer away.
        tubes = jnp.tile(jax.random.uniform(keys[1], (ACROSS**2,)), CLIP)
        order = jnp.argsort(tubes + 0.5 * jax.random.uniform(keys[2], (TOKENS,)))
        filmed = as_filmed(clip, keys[3], 0.5 * jax.random.uniform(keys[4]))
        seen = self.tokens(filmed, order[:VISIBLE])
        x = jnp.pad(seen, ((0, TOKENS - VISIBLE), (0, 0))) + self.queries[order]
        for layer in self.predictor:
            x = layer(x)
        # Standardising each feature over the clip leaves a collapsed encoder nothing to gain.
        wanted = jax.nn.standardize(target.tokens(clip), 0, epsilon=0.01)[order]
        masked = jnp.abs(jax.vmap(self.readout)(x) - wanted)[VISIBLE:].mean()
        whole = self.tokens(filmed)[order]
        return masked + 2 * jnp.mean((whole - wanted) ** 2)

    def features(self, frames: Array) -> Array:
        """A unit vector for each of any number of frames of any size, which are cut into clips."""
        count, sizes = len(frames), (CLIP, CROP, CROP)
        padding = [(0, -n % size) for n, size in zip(frames.shape, sizes, strict=True)]
        padded = jnp.pad(frames, padding, "edge")
        times, rows, columns = (n // size for n, size in zip(padded.shape, sizes, strict=True))
        clips = padded.reshape(times, CLIP, rows, CROP, columns, CROP).transpose(0, 2, 4, 1, 3, 5)
        tokens = jax.vmap(self.tokens)(clips.reshape(-1, *sizes))
        by_frame = tokens.reshape(times, rows * columns, CLIP, -1).swapaxes(1, 2)
        vectors = by_frame.reshape(times * CLIP, -1)[:count]
        return vectors / jnp.linalg.norm(vectors, axis=1, keepdims=True)

    def distance(self, first: Array, second: Array) -> Array:
        """The paper's perceptual loss between two movies."""
        return jnp.mean(jnp.sum((self.features(first) - self.features(second)) ** 2, 1))
