"""A tissue is a diffusion operator, and a way to sum over its parts."""

import math
from abc import abstractmethod
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from hpcfit.models.model import Params

COUPLING = "coupling"
"""In resolved parameters: a grid's weights to each neighbour, with the diffusion in them."""

Evolve = Callable[["Tissue", Array, Array | int], Array]
"""(tissue, state, steps) -> the state that many time steps later."""


class Tissue(eqx.Module):
    """Array members hold one value a cell, on their trailing axes."""

    shape: eqx.AbstractVar[tuple[int, ...]]
    spacing: eqx.AbstractVar[tuple[float, ...]]
    mask: eqx.AbstractVar[Array | None]

    @abstractmethod
    def laplacian(self, v: Array) -> Array:
        """Symmetric and conservative: nothing flows through an edge."""

    @abstractmethod
    def smooth(self, values: Array, width: float) -> Array:
        """A symmetric, near-Gaussian blur of this deviation, in cells. Outside counts as zero."""

    @property
    @abstractmethod
    def spectral_radius(self) -> float:
        """An upper bound on the Laplacian's largest eigenvalue, in magnitude."""

    def diffusion(self, v: Array, params: Params) -> Array:
        """For `resolved` parameters."""
        return params["D"] * self.laplacian(v)

    def fastest_diffusion(self, params: Params) -> float:
        return (params["D"] + params.get("D_ani", 0)) * self.spectral_radius

    def resolved(self, params: Params) -> Params:
        """The parameters, with whatever is worth working out once for a whole run."""
        return params

    @property
    def is_fused(self) -> bool:
        """Whether these are particles that run on the CPU kernels."""
        return False

    @property
    def fused_tables(self) -> tuple[Array, ...]:
        """Of particles that one kernel can advance by itself."""
        return ()

    def differences(self, v: Array) -> Array:
        """Each neighbour's excess over the cell, where the tissue takes a COUPLING."""
        raise NotImplementedError

    def sample(self, v: Array) -> Array:
        """What is measured at each cell, by an instrument that may sit a little beside it."""
        return v

    @property
    def reach(self) -> float:
        """How many times a solver may apply the Laplacian between exchanges with other parts."""
        return math.inf

    def localised(self) -> "Tissue":
        """This device's part, made ready for use. Called once, inside `shard_map`."""
        return self

    @property
    def space_axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))

    def across_parts(self, share: Array) -> Array:
        """Add up what each device computed for its part of the tissue."""
        return share

    def total(self, values: Array) -> Array:
        """Sum over every cell of the whole tissue; leading axes are kept."""
        return self.across_parts(jnp.sum(values, self.space_axes))

    def evolve(self, evolve: Evolve, state: Array, steps: Array | int, reach: int) -> Array:
        """Run a solver whose step reads `reach` cells away. Split tissues add their halos here."""
        return evolve(self, state, steps)
