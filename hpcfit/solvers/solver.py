"""What every solver offers, and the equation that they all solve."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
from jax import Array

from hpcfit.models.model import Model, Params
from hpcfit.tissue.tissue import COUPLING, Tissue


class Solver(eqx.Module):
    name: ClassVar[str]
    relative_cost: ClassVar[float]  # of a gradient on a CPU, roughly
    order: ClassVar[int] = 4

    def fastest_rate(self, reaction: float, diffusion: float) -> float:
        """The decay rate that limits the time step."""
        return reaction + diffusion

    @abstractmethod
    def flow(
        self,
        model: Model,
        tissue: Tissue,
        state: Array,
        params: Params,
        step: Array | float,
        steps: Array | int,
    ) -> Array:
        """The state, (fields, *space), `steps` x `step` later.

        `steps` may be traced, and so differ between members, except under `jax.grad`.
        """


def reaction_diffusion(
    model: Model, tissue: Tissue, fields: Sequence[Array], params: Params
) -> tuple[Array, ...]:
    dv, *others = model.rates(fields, params)
    if COUPLING in params:
        return (dv + tissue.diffusion(fields[0], params), *others)
    return (dv + params["D"] * _laplacian(tissue, fields[0]), *others)


@jax.custom_vjp
def _laplacian(tissue: Tissue, v: Array) -> Array:
    return tissue.laplacian(v)


def _forward(tissue: Tissue, v: Array) -> tuple[Array, Tissue]:
    return tissue.laplacian(v), tissue


def _backward(tissue: Tissue, cotangent: Array) -> tuple[Any, Array]:
    # The operator is its own transpose; a derived transpose would pad and add once a neighbour.
    return None, tissue.laplacian(cotangent)


_laplacian.defvjp(_forward, _backward)
