"""The weights with which particles exchange voltage.

For a tensor T, (div T grad v)_i = sum_j w_ij (v_j - v_i), where

    w_ij = -2 V W'(r) / r  e . (B_i + B_j) e / 2.

W is the Wendland C2 kernel and e points from i to j. The correction matrix B_i makes the second
moments of particle i's weights equal T, so that neither the lattice nor a nearby surface bends a
wave. The usual SPH conductivity, 1 / (e . T^-1 e), delivers about half of a 4:1 anisotropy.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh
from scipy.spatial import KDTree

from hpcfit.errors import InputError
from hpcfit.geometry.cloud import Cloud

SMOOTHING_LENGTH = 1.2  # h, in spacings
SUPPORT = 2 * SMOOTHING_LENGTH
# The pairs beyond this are two fifths of all, and carry a hundredth of the flux.
REACH = 2.1
RIDGE = 0.05  # holds the matrices of corner particles near their values in the bulk
MOST_NEIGHBOURS = 200


def wendland(distance: Any, dimensions: int = 3) -> Any:
    """Distances are in spacings."""
    q = distance / SMOOTHING_LENGTH
    return _norm(dimensions) * (q < 2) * (1 - q / 2) ** 4 * (1 + 2 * q)


def wendland_pull(distance: Any, dimensions: int = 3) -> Any:
    """-W'(r) / r."""
    q = distance / SMOOTHING_LENGTH
    return 5 * _norm(dimensions) / SMOOTHING_LENGTH**2 * (q < 2) * (1 - q / 2) ** 3


def _norm(dimensions: int) -> float:
    return (5 / 8, 7 / (4 * np.pi), 21 / (16 * np.pi))[
        dimensions - 1
    ] / SMOOTHING_LENGTH**dimensions


@dataclass(frozen=True, eq=False)
class Pairs:
    """Each pair of neighbours in both directions, sorted. `offset` is in spacings."""

    count: int
    first: np.ndarray
    second: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, position: np.ndarray, spacing: float) -> "Pairs":
        tree = KDTree(position / spacing)
        sample = tree.data[:: max(1, len(position) // 500)]
        typical = np.median(tree.query_ball_point(sample, REACH, return_length=True))
        if not 2 < typical < MOST_NEIGHBOURS:
            raise InputError(
                f"a particle has about {typical - 1:.0f} neighbours, so volume and position "
                "disagree; give them in the same unit of length"
            )
        found = tree.query_pairs(REACH, output_type="ndarray")
        first, second = np.concatenate([found, found[:, ::-1]]).T
        order = np.lexsort((second, first))
        first, second = first[order], second[order]
        return cls(len(position), first, second, tree.data[second] - tree.data[first])

    @functools.cached_property
    def distance(self) -> np.ndarray:
        return np.maximum(np.linalg.norm(self.offset, axis=1), 1e-9)

    @functools.cached_property
    def pull(self) -> np.ndarray:
        return wendland_pull(self.distance, self.offset.shape[1])

    def total(self, values: np.ndarray) -> np.ndarray:
        """Over each particle's neighbours."""
        return np.bincount(self.first, values, self.count)

    def moments(self, weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Each particle's weighted sum of the outer products of its pairs' `basis` rows."""
        size = basis.shape[1]
        sums = [self.total(weights * a * b) for a in basis.T for b in basis.T]
        return np.stack(sums, 1).reshape(self.count, size, size)

    def matrix(self, weights: np.ndarray) -> sparse.csr_array:
        """v -> sum_j w_ij (v_j - v_i)."""
        square = sparse.csr_array((weights, (self.first, self.second)), (self.count, self.count))
        return (square - sparse.diags_array(self.total(weights))).tocsr()

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Exact for a linear field, thanks to the first-order correction matrix."""
        change = self.pull * (values[self.second] - values[self.first])
        plain = np.stack([self.total(change * x) for x in self.offset.T], 1)
        moments = self.moments(self.pull, self.offset) + 1e-3 * np.eye(self.offset.shape[1])
        return np.linalg.solve(moments, plain[..., None])[..., 0]

    def weights(self, tensors: np.ndarray) -> np.ndarray:
        """For a (particle, axis, axis) diffusion tensor, at unit spacing."""
        size = self.offset.shape[1]
        entries = list(itertools.combinations_with_replacement(range(size), 2))
        unit = self.offset / self.distance[:, None]

        def packed(matrices: np.ndarray) -> np.ndarray:  # keeps inner products
            return np.stack([matrices[:, a, b] * 2 ** ((a != b) / 2) for a, b in entries], 1)

        basis = packed(unit[:, :, None] * unit[:, None, :])
        trace = np.trace(tensors, axis1=1, axis2=2)[:, None, None] * np.eye(size)
        in_the_bulk = packed(((size + 2) * tensors - trace) / 2)[..., None]
        moments = self.moments(self.pull * self.distance**2, basis)
        missing = packed(tensors)[..., None] - moments @ in_the_bulk
        damped = moments @ moments + (RIDGE * 2 / (size + 2)) ** 2 * np.eye(len(entries))
        matrices = (in_the_bulk + np.linalg.solve(damped, moments @ missing))[..., 0]
        return self.pull * np.sum(basis * (matrices[self.first] + matrices[self.second]), 1)


@dataclass(frozen=True, eq=False)
class Operator:
    """`weights` has a row for the identity and one for f f^T; `radii` are their spectral radii."""

    pairs: Pairs
    weights: np.ndarray
    radii: tuple[float, ...]


@functools.lru_cache(maxsize=2)
def operator(cloud: Cloud) -> Operator:
    pairs = Pairs.of(cloud.position[:, cloud.axes], cloud.spacing)
    fibre = cloud.fibre[:, cloud.axes]
    along = fibre[:, :, None] * fibre[:, None, :]
    tensors = np.broadcast_to(np.eye(len(cloud.axes)), along.shape), along
    weights = np.stack([pairs.weights(tensor) for tensor in tensors]) / cloud.spacing**2
    return Operator(pairs, weights, tuple(_spectral_radius(pairs.matrix(w)) for w in weights))


def _spectral_radius(matrix: sparse.csr_array) -> float:
    if not matrix.count_nonzero():
        return 0.0
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    largest = abs(eigsh(matrix, 1, v0=start, tol=1e-2, return_eigenvectors=False)[0])
    return float(f"{1.03 * largest:.3g}")
