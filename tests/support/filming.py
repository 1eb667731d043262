"""A spiral as a laboratory films it, by finite volumes that share no code with hpcfit."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from support import reference

SLICES = 10  # of a frame interval, whose middles an exposure averages


def _flow(v, tensor, h):
    """div(T grad v), by the fluxes through each cell's faces. The outer ones carry none."""

    def along_rows(v, straight, mixed):
        wide = jnp.pad(v, ((0, 0), (1, 1)), "edge")
        sideways = mixed * (wide[:, 2:] - wide[:, :-2]) / 4
        flux = (straight[1:] + straight[:-1]) / 2 * (v[1:] - v[:-1]) + sideways[1:] + sideways[:-1]
        flux = jnp.pad(flux, ((1, 1), (0, 0)))
        return flux[1:] - flux[:-1]

    yy, xx, xy = tensor
    return (along_rows(v, yy, xy) + along_rows(v.T, xx.T, xy.T).T) / h**2


@functools.partial(jax.jit, static_argnums=5)
def _half_slices(state, parameters, tensor, h, duration, steps):
    """Heun's steps over a frame interval. Also v at the end of each half of a slice."""

    def rates(y):
        dv, dr = reference.aliev_panfilov(y[0], y[1], parameters)
        return dv + _flow(y[0], tensor, h), dr

    def heun(_, y):
        first = rates(y)
        second = rates([x + step * k for x, k in zip(y, first, strict=True)])
        return [x + step / 2 * (a + b) for x, a, b in zip(y, first, second, strict=True)]

    def half_slice(y, _):
        y = jax.lax.fori_loop(0, steps, heun, y)
        return y, y[0]

    step = duration / (2 * SLICES * steps)
    return jax.lax.scan(half_slice, state, length=2 * SLICES)


@dataclass(frozen=True)
class Film:
    """`voltage` and `future` are pixel means at the frames' own times. `angle` is in degrees."""

    counts: np.ndarray
    voltage: np.ndarray
    future: np.ndarray
    angle: np.ndarray


@dataclass(frozen=True)
class Shoot:
    """`blur` is in pixels, `exposure` in frame intervals, and `noise` in the waves' height.

    "D" is across the fibres, and `ratio` times that is along them. They turn by a radian.
    A `scar` multiplies the diffusion, as a function of y and x from -0.5 to 0.5.
    """

    parameters: dict[str, float]
    pixels: int = 96
    cells: int = 4
    dx: float = 0.03
    dt: float = 1.75
    spin_up: int = 70
    frames: int = 90
    ahead: int = 150
    ratio: float = 1.0
    blur: float = 1.0
    exposure: float = 1.0
    noise: float = 0.04
    scar: Callable = lambda y, x: 1.0

    def film(self, rng):
        size, h = self.pixels * self.cells, self.dx / self.cells
        y, x = (np.indices((size, size)) + 0.5) / size - 0.5
        angle = rng.uniform(-1, 1) + 0.8 * x + 0.3 * np.sin(3 * y)
        across = self.parameters["D"]
        extra, (s, c) = across * (self.ratio - 1), (np.sin(angle), np.cos(angle))
        tensor = jnp.array([across + extra * s * s, across + extra * c * c, extra * s * c])
        tensor *= self.scar(y, x)
        turn = np.arctan2(y - rng.uniform(-0.04, 0.04), x - rng.uniform(0.02, 0.08)) / 2 / np.pi % 1
        state = [jnp.array(0.95 * (turn < 0.15)), jnp.array(1.8 * ((turn > 0.1) & (turn < 0.5)))]
        fastest = 4 * (2 * across + extra) / h**2 + 2 * self.parameters["k"]
        steps = int(np.ceil(self.dt / (2 * SLICES) * max(fastest / 1.8, 70)))
        middles = np.abs((np.arange(SLICES) + 0.5) / SLICES - 0.5)
        is_open = middles < self.exposure / 2

        voltage, light = [], []
        for frame in range(-self.spin_up, self.frames + self.ahead):
            state, v = _half_slices(state, self.parameters, tensor, h, self.dt, steps)
            v = np.asarray(v)
            voltage.append(self._pixel_means(v[SLICES - 1]))
            if 0 <= frame < self.frames:
                exposed = v[::2][is_open].mean(0)
                light.append(
                    self._pixel_means(ndimage.gaussian_filter(exposed, self.blur * self.cells))
                )
        past, future = np.split(np.array(voltage[self.spin_up :]), [self.frames])
        return Film(
            self._counts(np.array(light), rng), past, future, self._pixel_means(np.degrees(angle))
        )

    def _pixel_means(self, values):
        return values.reshape(self.pixels, self.cells, self.pixels, self.cells).mean((1, 3))

    def _counts(self, light, rng):
        """A dye that dims by 6% and bleaches by 4%, under a blotchy lamp, with shot noise."""
        y, x = np.indices(light.shape[1:]) / self.pixels - 0.5
        lamp = (1 - x**2 - y**2) * (1 + 0.5 * ndimage.gaussian_filter(rng.normal(size=x.shape), 2))
        fading = 0.96 ** np.linspace(0, 1, len(light))[:, None, None]
        photons = lamp / lamp.max() * fading * (1 - 0.06 * light) / (0.06 * self.noise) ** 2
        return np.rint(100 + 30_000 * (0.06 * self.noise) ** 2 * rng.poisson(photons)).astype("u2")


def unexplained(model, truth):
    return np.mean((model - truth) ** 2) / truth.var()
