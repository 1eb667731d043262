"""Particles as a tissue. Each device holds a compact part, and trades only ghosts."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.models.model import Params
from hpcfit.tissue import sph
from hpcfit.tissue.cloud import Cloud
from hpcfit.tissue.layout import Layout
from hpcfit.tissue.neighbour_tables import Tables, weighted_differences
from hpcfit.tissue.split_grid import mesh_axis
from hpcfit.tissue.tissue import Tissue


class Particles(Tissue):
    """Diffuses with the tensor D I + D_ani f f^T. `kernel` names the fused sum over neighbours.

    Every transpose is again a sum over the same table, so a backward pass never scatters.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    spacing: tuple[float, ...] = eqx.field(static=True)
    mask: Array | None
    neighbours: Array
    lengths: Array
    sends: Array | None
    weights: Array
    sampling: tuple[Array, Array, Array] | None  # weights, their transpose, and its diagonal
    radii: tuple[float, ...] = eqx.field(static=True)
    kernel: str | None = eqx.field(static=True)

    @classmethod
    def create(
        cls, cloud: Cloud, layout: Layout, kernel: str | None, offsets: np.ndarray | None = None
    ) -> "Particles":
        """`offsets`, (xyz, point), lead from each particle to the point measured beside it."""
        operator, (parts,) = sph.operator(cloud), layout.splits
        pairs = operator.pairs
        tables = Tables.create(pairs, parts)

        def placed(values: np.ndarray) -> Array:
            sharding = layout.sharding(values.ndim - 1)
            return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

        sampling = None
        if offsets is not None:
            forward = _interpolation(pairs, offsets[cloud.axes].T / cloud.spacing)
            backward = forward[np.lexsort((pairs.first, pairs.second))]
            diagonal = layout.scatter(pairs.total(backward - forward).astype(np.float32))
            there, back = (placed(tables.laid_out(w[None])) for w in (forward, backward))
            sampling = there, back, diagonal
        return cls(
            (len(cloud),),
            (cloud.spacing,),
            layout.scatter(np.ones(len(cloud), bool)) if parts > 1 else None,
            placed(tables.neighbours),
            placed(tables.lengths),
            placed(tables.sends) if parts > 1 else None,
            placed(tables.laid_out(operator.weights)),
            sampling,
            operator.radii,
            kernel,
        )

    @property
    def spectral_radius(self) -> float:
        return self.radii[0]

    def fastest_diffusion(self, params: Params) -> float:
        return params["D"] * self.radii[0] + params.get("D_ani", 0) * self.radii[1]

    @property
    def is_fused(self) -> bool:
        return bool(self.kernel)

    @property
    def fused_tables(self) -> tuple[Array, ...]:
        whole = self.kernel and self.sends is None
        return (self.neighbours, self.lengths, self.weights) if whole else ()

    def across_parts(self, share: Array) -> Array:
        return share if self.sends is None else jax.lax.psum(share, mesh_axis(0))

    def laplacian(self, v: Array) -> Array:
        return self.diffusion(v, {"D": 1.0})

    def diffusion(self, v: Array, params: Params) -> Array:
        return _diffusion(self, v, jnp.array([params["D"], params.get("D_ani", 0)], v.dtype))

    def smooth(self, values: Array, width: float) -> Array:
        time = (width * self.spacing[0]) ** 2 / 2
        if not (steps := math.ceil(time * self.spectral_radius)):
            return values
        rate = {"D": time / steps}
        return jax.lax.fori_loop(0, steps, lambda _, v: v + self.diffusion(v, rate), values)

    def sample(self, v: Array) -> Array:
        return v if self.sampling is None else _sample(self, v)

    def sums(self, v: Array, weights: Array) -> Array:
        values = v
        if self.sends is not None:
            ghosts = jax.lax.all_to_all(v[self.sends], mesh_axis(0), 0, 0)
            values = jnp.concatenate([v, ghosts.ravel()])
        tables = self.neighbours, self.lengths, weights
        return weighted_differences(self.kernel, values, len(v), *tables)


def _interpolation(pairs: sph.Pairs, offsets: np.ndarray) -> np.ndarray:
    """Weights that follow the corrected gradient along each particle's offset."""
    moments = pairs.moments(pairs.pull, pairs.offset) + 2e-3 * np.eye(offsets.shape[1])
    directions = np.linalg.solve(moments, offsets[..., None])[..., 0]
    return pairs.pull * np.sum(pairs.offset * directions[pairs.first], 1)


@jax.custom_vjp
def _diffusion(tissue: Particles, v: Array, coefficients: Array) -> Array:
    across, along = tissue.sums(v, tissue.weights)
    return coefficients[0] * across + coefficients[1] * along


def _diffusion_back(saved: tuple[Particles, Array, Array], cotangent: Array) -> tuple[Any, ...]:
    tissue, v, coefficients = saved
    terms = tissue.sums(cotangent, tissue.weights)
    return None, coefficients[0] * terms[0] + coefficients[1] * terms[1], jnp.sum(terms * v, 1)


@jax.custom_vjp
def _sample(tissue: Particles, v: Array) -> Array:
    assert tissue.sampling is not None
    return v + tissue.sums(v, tissue.sampling[0])[0]


def _sample_back(tissue: Particles, cotangent: Array) -> tuple[Any, Array]:
    assert tissue.sampling is not None
    _, weights, diagonal = tissue.sampling
    return None, (1 + diagonal) * cotangent + tissue.sums(cotangent, weights)[0]


_diffusion.defvjp(lambda *args: (_diffusion(*args), args), _diffusion_back)
_sample.defvjp(lambda tissue, v: (_sample(tissue, v), tissue), _sample_back)
