"""Strang splitting for particles: half a reaction, Heun's diffusion, and the other half."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.models.model import Model, Params
from hpcfit.solvers.fused.build import load_strang_kernel
from hpcfit.solvers.quasi_steady import react
from hpcfit.solvers.solver import Solver
from hpcfit.tissue.materialise import materialise
from hpcfit.tissue.tissue import Tissue

Fields = tuple[Array, ...]


class Strang(Solver):
    """A gradient keeps only the first state, and replays the steps when it needs them.

    A run with a traced number of steps has no gradient, and is fused whole where that is possible.
    """

    name: ClassVar[str] = "strang"
    relative_cost: ClassVar[float] = 30
    order: ClassVar[int] = 2

    def fastest_rate(self, reaction: float, diffusion: float) -> float:
        # The two never act together, and Heun is stable up to 2 where Runge-Kutta is up to 2.78.
        return max(1.2 * reaction, 1.4 * diffusion)

    def flow(
        self,
        model: Model,
        tissue: Tissue,
        state: Array,
        params: Params,
        step: Array | float,
        steps: Array | int,
    ) -> Array:
        if not isinstance(steps, int) and tissue.fused_tables:
            values = [params[name] for name in model.parameter_names]
            constants = jnp.array([*values, params.get("D_ani", 0), step, steps], jnp.float32)
            result = jax.ShapeDtypeStruct(state.shape, state.dtype)
            call = jax.ffi.ffi_call(load_strang_kernel(model), result, vmap_method="expand_dims")
            return call(state, constants, *tissue.fused_tables)

        def half(fields: Fields, backwards: bool) -> Any:
            one = functools.partial(react, model, params=params, time=step / 2, backwards=backwards)
            return jax.checkpoint(one)(fields)

        def one_step(_: Array, fields: Fields) -> Fields:
            v, *hidden = half(fields, False)
            trial = materialise(lambda: v + step * tissue.diffusion(v, params))
            return half(((v + trial + step * tissue.diffusion(trial, params)) / 2, *hidden), True)

        @jax.checkpoint
        def all_steps(state: Array) -> Array:
            return jnp.stack(jax.lax.fori_loop(0, steps, one_step, tuple(state)))

        return all_steps(state)
