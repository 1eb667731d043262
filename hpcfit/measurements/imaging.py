"""What a camera's optics and shutter make of a sheet that is simulated finer than its pixels."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.geometry.geometry import Geometry
from hpcfit.numerics.separable import along_both
from hpcfit.numerics.shapes import Movie

PARTS = 4  # of a frame interval, at whose ends the voltage is sampled


def image(voltage: Movie, geometry: Geometry, cells: int, optics: Array) -> Array:
    """One frame: the mean of v over the exposure and over each pixel, blurred by a Gaussian.

    The frame is smooth in the squares of the blur and of the exposure, even at zero, so those
    squares are what a fit moves.

    Args:
        voltage: At PARTS + 1 even times, over the interval around the frame's own.
        geometry: The sheet. Only its tissue gives light.
        cells: How many lie along a pixel's side.
        optics: The squares of the blur's deviation, in pixels, and of the exposure, in intervals;
            then a gain and an offset.
    """
    blur, exposure, gain, offset = optics
    weights = _exposure_weights(exposure)
    exposed = functools.reduce(jnp.add, map(jnp.multiply, weights, voltage))
    if geometry.mask is None:
        return gain * _blurred_means(exposed, cells, blur) + offset
    light = jnp.maximum(_blurred_means(geometry.mask.astype(exposed.dtype), cells, blur), 0.05)
    return gain * _blurred_means(exposed * geometry.mask, cells, blur) / light + offset


def _exposure_weights(square: Array) -> Array:
    """They give the mean, over the exposure, of the polynomial through the samples."""
    to_powers = np.linalg.inv(np.vander(np.linspace(-0.5, 0.5, PARTS + 1), increasing=True))
    means = jnp.stack([(square / 4) ** (n // 2) / (n + 1) for n in range(0, PARTS + 1, 2)])
    return jnp.sum(means[:, None] * to_powers[::2].astype(np.float32), 0)


def _blurred_means(values: Array, cells: int, variance: Array) -> Array:
    """In a basis of cosines, which mirrors the view at its edges."""
    sizes = [n // cells for n in values.shape]
    bases = [_cosines(n) for n in sizes]
    spectrum = along_both(values, *(np.repeat(basis, cells, 1) / cells for basis in bases))
    ky, kx = (np.pi * np.arange(n, dtype="f4") / n for n in sizes)
    spectrum *= jnp.exp(-0.5 * variance * (ky[:, None] ** 2 + kx[None] ** 2))
    return along_both(spectrum, *(basis.T for basis in bases))


def _cosines(size: int) -> np.ndarray:
    waves = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)
