"""The statistics of waves' first harmonic z over a sheet, and kriging with them."""

from typing import Any

import numpy as np
import scipy  # which loads its parts on first use

NUGGET = 0.03  # the variance that is left to noise, and to cores that are narrower than the kernel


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
