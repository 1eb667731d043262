"""Sheets with rotors at random places and with random kinetics, as the phase prior sees them."""

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from hpcfit.geometry.patterns import wave_at
from hpcfit.inference.harmonics import first_harmonic, frames_of, period_of
from hpcfit.priors import examples
from hpcfit.priors.phases import wavelength_of

SIDE = 96  # cells
CANVAS = 24  # the network's pixels, of which the sheet fills a corner
WAVELENGTH = 8.0  # in those pixels
WAVELENGTHS = (40, 60)  # cells, at first; once the rotors have settled, a sheet holds two or three
SCALE_ERROR = 0.12  # in its logarithm: as far off as the wavelength that electrodes give
DIFFUSIONS = (0.0006, 0.003)
MOST_ROTORS = 7
FRAMES = 32  # a run; each sheet has three or four, and the last must hold a cycle
STREAM = 2  # of random numbers; 0 and 1 are the other networks'


def example(seed: int, index: int, unseen: bool = False) -> np.ndarray:
    """The real and the imaginary part of z, and where the tissue is, along a last axis."""
    rng = np.random.default_rng([seed, index, STREAM + unseen])
    while True:
        if (z := _settled_rotors(rng)) is None:
            continue
        wavelength = wavelength_of(z) * np.exp(rng.uniform(-SCALE_ERROR, SCALE_ERROR))
        if CANVAS / 2 <= (side := round(SIDE * WAVELENGTH / wavelength)) <= CANVAS:
            break
    small = resized(z, (side, side))
    parts = np.stack([small.real, small.imag, np.ones(small.shape)], -1)
    return np.pad(parts, ((0, CANVAS - side), (0, CANVAS - side), (0, 0)))


def training_set(seed: int, count: int) -> np.ndarray:
    return np.array([example(seed, index) for index in range(count)], np.float16)


def resized(z: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """By splines, which keep a core's place to a fraction of a pixel."""
    return ndimage.zoom(z, np.divide(shape, z.shape), mode="nearest", grid_mode=True)


def _settled_rotors(rng: np.random.Generator) -> np.ndarray | None:
    """None if they die out. After the first run, the diffusion is scaled to suit the sheet."""
    params, sheet = examples.random_parameters(rng), examples.simulation(SIDE)
    y, x = np.indices((SIDE, SIDE)) / SIDE
    cores = rng.uniform(0.02, 0.98, (rng.integers(1, MOST_ROTORS + 1), 2))
    turns = sum(rng.choice([-1, 1]) * np.arctan2(y - a, x - b) for a, b in cores) / (2 * np.pi)
    excited, refractory = wave_at((turns + rng.random()) % 1)
    state = sheet.state_from(jnp.float32(0.95 * excited), jnp.float32(refractory), params)
    for run in range(rng.integers(3, 5)):
        states = examples.run(state, params, FRAMES)
        period, state = period_of(states[:, 0]), jnp.asarray(states[-1])
        if np.mean(states[-1, 0] > 0.5) < 0.05 or 1.2 * period > FRAMES - 1:
            return None
        z = first_harmonic(states[-frames_of(period) :, 0], period)
        if not run:
            scaled = params["D"] * (rng.uniform(*WAVELENGTHS) / wavelength_of(z)) ** 2
            params["D"] = float(np.clip(scaled, *DIFFUSIONS))
    return z
