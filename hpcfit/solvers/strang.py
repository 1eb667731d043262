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

UNREPLAYED = 2**20  # values, over a frame's steps


class Strang(Solver):
    """On a large tissue, a gradient keeps only the first state and replays the steps.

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
        values = [*(params[name] for name in model.parameter_names), params.get("D_ani", 0), step]
        if not isinstance(steps, int) and tissue.fused_tables:
            constants = jnp.array([*values, steps], jnp.float32)
            return _call(load_strang_kernel(model), state, state, constants, *tissue.fused_tables)

        def half(state: Array, backwards: bool) -> Array:
            if tissue.is_fused:
                constants = jnp.array([*values, backwards], jnp.float32)
                return _react(load_strang_kernel(model, whole=False), state, constants)
            one = functools.partial(react, model, params=params, time=step / 2, backwards=backwards)
            return jnp.stack(jax.checkpoint(one)(tuple(state)))

        def one_step(_: Array, state: Array) -> Array:
            state = half(state, False)
            trial = materialise(lambda: state[0] + step * tissue.diffusion(state[0], params))
            v = (state[0] + trial + step * tissue.diffusion(trial, params)) / 2
            return half(jnp.concatenate([v[None], state[1:]]), True)

        def all_steps(state: Array) -> Array:
            return jax.lax.fori_loop(0, steps, one_step, state)

        is_small = isinstance(steps, int) and steps * state.size <= UNREPLAYED
        return all_steps(state) if is_small else jax.checkpoint(all_steps)(state)


def _call(kernel: str, like: Any, *operands: Array) -> Any:
    results = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)
    return jax.ffi.ffi_call(kernel, results, vmap_method="expand_dims")(*operands)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _react(kernel: str, state: Array, constants: Array) -> Array:
    return _call(kernel, state, state, constants)


_react.defvjp(
    lambda kernel, *operands: (_react(kernel, *operands), operands),
    lambda kernel, operands, cotangent: tuple(_call(kernel, operands, *operands, cotangent)),
)
