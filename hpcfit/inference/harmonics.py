"""Waves as a complex field z, each place's first harmonic over the next cycle.

Its angle is the phase, and it falls to zero at a rotor's core. It is smooth where the voltage is
steep, and looks much the same in any cell model.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads its parts on first use
from jax import Array

from hpcfit.parallel.layout import Layout

LEAST_KNOWN = 0.7  # of a cycle's frames
LARGEST = 1.3  # either part of z
BINS = 64  # along each side of the plane of z
ALIKE = 8  # cells, whose states are averaged in a bin


def frames_of(period: float) -> int:
    return math.ceil(period + 0.5)


def period_of(v: np.ndarray) -> float:
    """In frames, from how often the cells rise and fall; far longer than the movie if none do."""
    beats = np.mean(np.sum((v[1:] > 0.5) != (v[:-1] > 0.5), 0)) / 2
    return (len(v) - 1) / max(float(beats), 1e-3)


def first_harmonic(v: np.ndarray, period: float) -> np.ndarray:
    """From a movie's first frames, scaled to be typically 1. NaN where too few are known."""
    frames = np.arange(frames_of(period))
    v, weights = v[: len(frames)], np.clip(period + 0.5 - frames, 0, 1) - 0.5 * (frames == 0)
    angles = 2 * np.pi * frames / period
    basis = np.stack([np.ones(len(frames)), np.cos(angles), -np.sin(angles)], 1)
    weighted, z = weights[:, None] * basis, np.full(v.shape[1:], np.nan, complex)
    is_seen = np.tensordot(weights, np.isfinite(v), 1) > LEAST_KNOWN * period
    # By least squares, as a plain sum would be biased by a gap.
    normal = np.tensordot(np.isfinite(v[:, is_seen]).T, weighted[:, None] * basis[..., None], 1)
    parts = np.linalg.solve(normal, (np.nan_to_num(v[:, is_seen]).T @ weighted)[..., None])
    z[is_seen] = parts[:, 1, 0] + 1j * parts[:, 2, 0]
    return z / max(np.median(np.abs(z[is_seen])), 1e-30) if is_seen.any() else z


def parts_on(layout: Layout, z: np.ndarray) -> Array:
    """The real and the imaginary one, as a member's fields."""
    return layout.scatter(np.array([[z.real, z.imag]], np.float32))


def state_table(z: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The fields over the plane of z, from the (field, cell) `states` of cells with these z.

    A phase alone would put a wave's tip on its core, and so move the rotor.
    """
    bins = LARGEST * (2 * np.indices((BINS, BINS)).reshape(2, -1).T / (BINS - 1) - 1)
    nearest = scipy.spatial.KDTree(np.column_stack([z.real, z.imag])).query(bins, ALIKE)[1]
    return states[:, nearest].mean(-1).reshape(-1, BINS, BINS)


def looked_up(table: Any, z: Any) -> Array:
    where = [(part / LARGEST + 1) * (BINS - 1) / 2 for part in (z.real, z.imag)]
    return jnp.stack([jax.scipy.ndimage.map_coordinates(x, where, 1, "nearest") for x in table])
