"""Voltages for the encoder, from several cell models and at several frame rates."""

import functools
import math

import jax.numpy as jnp
import numpy as np

from hpcfit.geometry.grid import Grid
from hpcfit.geometry.patterns import starting_pattern
from hpcfit.inference.nudging import VOLTAGE_LIMITS
from hpcfit.models import get_model
from hpcfit.models.model import Model
from hpcfit.priors import examples
from hpcfit.solvers.simulation import Simulation

MODELS = ("aliev-panfilov", "mitchell-schaeffer", "fenton-karma")
DURATION = 12.0  # of an action potential, roughly
WAVELENGTH = examples.BAND * examples.BINNING * examples.SPACING
RATES = (0.6, 1.4)  # of the frame interval
SWEPT = 0.6  # the share of a sheet that its waves must cross, and so neither die nor stick
FRAMES = 12
STREAM = 4  # of random numbers; the lower ones are the other examples'


def training_set(seed: int, count: int) -> np.ndarray:
    """(simulation, time, 1, y, x)."""
    return np.array([_voltages(seed, index)[:, None] for index in range(count)])


def _voltages(seed: int, index: int) -> np.ndarray:
    rng, sheet = np.random.default_rng([seed, index, STREAM]), _sheet(MODELS[index % len(MODELS)])
    while True:
        params, rotors = _random_parameters(sheet.model, rng), int(rng.integers(1, 6))
        excited, refractory = starting_pattern("multi-spiral", sheet.geometry.shape, rng, rotors)
        start = sheet.state_from(jnp.float32(0.95 * excited), jnp.float32(refractory), params)
        settled = sheet.run(start, params, dt=examples.SPIN_UP * examples.INTERVAL, frames=1)[0]
        interval = examples.INTERVAL * rng.uniform(*RATES)
        v = np.asarray(sheet.run(settled, params, dt=interval, frames=FRAMES)[:, 0])
        if np.mean(np.ptp(v, axis=0) > 0.5) > SWEPT and v.max() < VOLTAGE_LIMITS[1]:
            return examples.binned(v).astype(np.float16)


@functools.cache
def _sheet(name: str) -> Simulation:
    return Simulation(get_model(name), Grid((examples.SIDE,) * 2, examples.SPACING))


def _random_parameters(model: Model, rng: np.random.Generator) -> dict[str, float]:
    """From the other networks' ranges, or else from those in which a fit starts them."""
    if model == examples.MODEL:
        return examples.random_parameters(rng)
    return {
        p.name: math.exp(rng.uniform(*np.log(p.starts)))
        * DURATION**p.time_power
        * WAVELENGTH**p.length_power
        for p in model.parameters
        if p.starts and not p.tied_to
    }
