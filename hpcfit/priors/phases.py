"""Waves as a complex field z, each place's first harmonic over the next cycle.

Its angle is the phase, and it falls to zero at a rotor's core. It is smooth where the voltage is
steep, and looks much the same in any cell model.
"""

import math
from typing import Any

import numpy as np
import scipy  # which loads its parts on first use

NUGGET = 0.03  # the variance that is left to noise, and to cores that are narrower than the kernel
LEAST_KNOWN = 0.7  # of a cycle's frames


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


def wavelength_of(z: np.ndarray) -> float:
    """In cells, where z is known at all of them."""
    down, across = (np.angle(z[1:, 1:] * x.conj()) for x in (z[:-1, 1:], z[1:, :-1]))
    return 2 * np.pi / max(float(np.median(np.hypot(down, across))), 1e-3)


def covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of z between two sets of places, in wavelengths: plane waves from all directions, which
    keep in step over about a wavelength.
    """
    distance = scipy.spatial.distance.cdist(first, second)
    return scipy.special.j0(2 * np.pi * distance) * np.exp(-(distance**2) / 2)


def kriged(among: Any, towards: Any, values: Any, solve: Any = np.linalg.solve) -> tuple[Any, Any]:
    """The best linear estimate from (place, part) `values`, and the variance that it leaves.

    `among` is their own covariance with their noise, and `towards` that with the wanted places.
    """
    weights = solve(among, towards)
    return weights.T @ values, 1 - (weights * towards).sum(0)


def likeliest_wavelength(places: np.ndarray, z: np.ndarray, candidates: np.ndarray) -> float:
    """Of values at scattered places. Neighbours' delays cannot give it once they are aliased."""

    def surprise(wavelength: float) -> float:
        among = covariance(places / wavelength, places / wavelength) + NUGGET * np.eye(len(z))
        root = np.linalg.cholesky(among)
        squares = np.abs(scipy.linalg.solve_triangular(root, z, lower=True)) ** 2
        return float(len(z) * np.log(squares.mean()) + 2 * np.log(np.diag(root)).sum())

    return float(min(candidates, key=surprise))
