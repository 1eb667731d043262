"""A rotor in a dish as a dye-free microscope films it. It shares no code with hpcfit."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from support import reference

SPIN_UP = 80  # frames


@dataclass(frozen=True)
class Dish:
    """Calcium follows the voltage, and the cells shorten with it; hpcfit has one lag for both.

    A pixel changes with the shortening, by a random factor of either sign. `lags` are those of the
    calcium's rise, of its fall, and of the shortening.
    """

    parameters: dict[str, float]
    model: str = "aliev-panfilov"
    cells: int = 64
    pixels: int = 3  # along a cell
    dx: float = 0.04
    dt: float = 1.5
    steps: int = 20
    frames: int = 56
    ahead: int = 60
    lags: tuple[float, float, float] = (2.0, 4.0, 0.7)
    noise: float = 0.15  # of the greatest speed

    def film(self, rng):
        """The movie, and the voltage on its pixels during it and `ahead` of it."""
        y, x = np.indices((self.cells,) * 2) / self.cells - 0.5
        turn = np.arctan2(*(z - rng.uniform(-0.06, 0.06) for z in (y, x))) / 2 / np.pi % 1
        refractory = (turn > 0.1) & (turn < 0.5)
        hidden = 1.8 * refractory if self.model == "aliev-panfilov" else 1 - refractory
        state, calcium, shortening = np.stack([0.95 * (turn < 0.15), hidden]), 0 * x, 0 * x
        step, kinetics = self.dt / self.steps, reference.KINETICS[self.model]
        voltages, lengths = [], []
        for done in range((SPIN_UP + self.frames + self.ahead) * self.steps):
            if done % self.steps == 0:
                voltages.append(state[0])
            if done % self.steps == self.steps // 2:
                lengths.append(shortening)
            state = reference.advance(state, self.parameters, self.dx, step, 1, kinetics)
            lag = np.where(state[0] > calcium, *self.lags[:2])
            calcium = calcium + step * (state[0] - calcium) / lag
            shortening = shortening + step * (calcium - shortening) / self.lags[2]
        v = self._on_pixels(voltages[SPIN_UP:])
        change = self._on_pixels(np.diff(lengths[SPIN_UP - 1 :], axis=0)[: self.frames])
        y, x = np.indices(v.shape[1:]) / v.shape[1] - 0.5
        texture = rng.normal(size=x.shape) * (1 - x**2 - y**2 + 0.3 * x)
        difference = rng.normal(texture * change / np.abs(change).max(), self.noise)
        return np.rint(60 * np.abs(difference)).astype("u1"), v[: self.frames], v[self.frames :]

    def _on_pixels(self, movie):
        factors = (1, self.pixels, self.pixels)
        return ndimage.zoom(np.array(movie), factors, order=1, grid_mode=True, mode="nearest")
