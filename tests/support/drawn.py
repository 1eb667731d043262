"""Waves from formulas, whose timing is known exactly."""

import numpy as np
from scipy.special import expit


def beats(arrival, period, frames, rise=0.6, fall=2.0):
    """Each cell passes half height at its `arrival` frame, and again 0.4 periods later."""
    age = (np.arange(frames).reshape(-1, *[1] * arrival.ndim) - arrival + 0.2 * period) % period
    age -= 0.2 * period
    return expit(age / rise) * expit((0.4 * period - age) / fall)


def rotor(shape, core, period, frames, sense=1, **shaping):
    """It turns from x towards y if `sense` is 1."""
    y, x = np.indices(shape) - np.reshape(core, (2, 1, 1))
    arrival = period * (sense * np.arctan2(y, x) / (2 * np.pi) + np.hypot(y, x) / 70)
    return 0.4 + (beats(arrival, period, frames, **shaping) - 0.4) * np.tanh(
        np.hypot(y, x) / 2 + 0.01
    )
