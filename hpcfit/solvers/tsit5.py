"""The paper's solver: Diffrax's Tsit5 under a PID step controller."""

from typing import Any, ClassVar

import diffrax
import equinox as eqx
import equinox._ad
import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.models.model import Model, Params
from hpcfit.solvers.solver import Solver, reaction_diffusion
from hpcfit.tissue.tissue import Tissue

MAX_STEPS = 1024


def _without_sharding(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


# Equinox checks that a loop's backward pass sees the shapes and shardings of its forward pass.
# Inside shard_map, constants gain the mesh between the two, though nothing there is sharded, and
# so every Diffrax gradient fails that check. This leaves it the shapes and types.
equinox._ad._strip_weak_dtype = _without_sharding


class Tsit5(Solver):
    """`step` is only the first one tried. A solve that runs out of steps gives NaN."""

    name: ClassVar[str] = "tsit5"
    relative_cost: ClassVar[float] = 40
    tolerance: float = eqx.field(static=True, default=1e-4)

    def flow(
        self,
        model: Model,
        tissue: Tissue,
        state: Array,
        params: Params,
        step: Array | float,
        steps: Array | int,
    ) -> Array:
        inside = jnp.ones(state.shape[1:], bool) if tissue.mask is None else tissue.mask
        count = len(state) * tissue.total(inside.astype(state.dtype))

        def rates(_: Any, y: Array, params: Params) -> Array:
            return jnp.stack(reaction_diffusion(model, tissue, tuple(y), params))

        def norm(error: Array) -> Array:
            # One norm for the whole tissue: parts that chose different steps would deadlock.
            squares = jnp.sum(jax.lax.stop_gradient(error) ** 2, 0)
            return jnp.sqrt(tissue.total(jnp.where(inside, squares, 0)) / count)

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Tsit5(),
            t0=0,
            t1=jnp.asarray(step * steps, state.dtype),
            dt0=jnp.asarray(step, state.dtype),
            y0=state,
            args=params,
            stepsize_controller=diffrax.PIDController(self.tolerance, self.tolerance, norm=norm),
            adjoint=diffrax.RecursiveCheckpointAdjoint(),
            max_steps=MAX_STEPS,
            throw=False,
        )
        return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[-1], jnp.nan)
