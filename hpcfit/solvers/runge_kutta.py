"""Classical fourth-order Runge-Kutta in pure JAX: the GPU path, and the portable one.

The adjoint of a step is a Runge-Kutta step of the transposed linearisation, taken at the forward
stage values in reverse order. Writing it so gives XLA stencils to compile, and no scatters.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.models.model import Model, Params
from hpcfit.solvers.solver import Solver, reaction_diffusion
from hpcfit.tissue.materialise import materialise
from hpcfit.tissue.tissue import COUPLING, Tissue

NODES = (0.5, 0.5, 1.0)
WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
STAGES = len(WEIGHTS)

Fields = tuple[Array, ...]
Rates = Callable[[int, Fields], tuple[Fields, Any]]
"""(stage, its value) -> (rates, anything else worth keeping)."""


class RungeKutta(Solver):
    """A gradient keeps only the first state, and replays the steps when it needs them."""

    name: ClassVar[str] = "rk4"
    relative_cost: ClassVar[float] = 8

    def flow(
        self,
        model: Model,
        tissue: Tissue,
        state: Array,
        params: Params,
        step: Array | float,
        steps: Array | int,
    ) -> Array:
        names = {*model.parameter_names, COUPLING} & params.keys()
        values = {name: jnp.asarray(params[name], state.dtype) for name in names}
        step = jnp.asarray(step, state.dtype)

        def evolve(part: Tissue, state: Array, steps: Array | int) -> Array:
            if isinstance(steps, int):
                return _flow_with_adjoint(model, steps, part, state, values, step)
            return _flow(model, steps, part, state, values, step)

        return tissue.evolve(evolve, state, steps, reach=STAGES)


def _step(rates: Rates, y: Fields, h: Array) -> tuple[Fields, list[Fields], list[Any]]:
    """The next state, the four stage values, and what `rates` kept at each."""
    stages, kept = [y], []

    def next_stage(index: int) -> tuple[Fields, Any]:
        k, extra = rates(index, stages[index])
        return tuple(x + NODES[index] * h * dx for x, dx in zip(y, k, strict=True)), extra

    for index in range(STAGES - 1):
        stage, extra = materialise(functools.partial(next_stage, index))
        stages.append(stage)
        kept.append(extra)
    k4, extra = rates(STAGES - 1, stages[-1])
    # The first three rates are read back from the stage values, which saves storing them.
    later = tuple(
        x + (((a - x) + (c - x) + 2 * (b - x)) / 3 + h / 6 * k)
        for x, a, b, c, k in zip(*stages, k4, strict=True)
    )
    return later, stages, [*kept, extra]


def _forward_rates(model: Model, tissue: Tissue, params: Params) -> Rates:
    return lambda _, y: (reaction_diffusion(model, tissue, y, params), None)


def _flow(
    model: Model, steps: Array | int, tissue: Tissue, state: Array, params: Params, h: Array
) -> Array:
    rates = _forward_rates(model, tissue, params)
    return jnp.stack(jax.lax.fori_loop(0, steps, lambda _, y: _step(rates, y, h)[0], tuple(state)))


def _flow_back(model: Model, steps: int, saved: tuple[Any, ...], cotangent: Array) -> Any:
    tissue, state, params, h = saved
    rates = _forward_rates(model, tissue, params)
    # One value a cell, so that sensitivities are summed over space once and not at every stage.
    spread = {name: x if x.ndim else jnp.full(state.shape[1:], x) for name, x in params.items()}

    def step_back(carry: tuple[Fields, Params], y: Fields) -> tuple[tuple[Fields, Params], None]:
        stages = _step(rates, materialise(lambda: y), h)[1][::-1]

        def transposed(index: int, m: Fields) -> tuple[Fields, Array]:
            dv, *others = jax.vjp(lambda y: model.rates(y, params), stages[index])[1](m)[0]
            curvature = materialise(lambda: tissue.diffusion(m[0], {**params, "D": 1.0}))
            return (dv + params["D"] * curvature, *others), curvature

        earlier, cotangents, curvatures = _step(transposed, carry[0], h)
        sums = carry[1]
        for weight, y, m, curvature in zip(WEIGHTS, stages, cotangents, curvatures, strict=True):
            (local,) = jax.vjp(functools.partial(model.rates, y), spread)[1](m)
            local["D"] += y[0] * curvature
            if COUPLING in params:  # valid as the couplings are symmetric
                local[COUPLING] = y[0] * tissue.differences(m[0])
            sums = {name: sums[name] + weight * h * local[name] for name in sums}
        return (earlier, sums), None

    _, tape = jax.lax.scan(lambda y, _: (_step(rates, y, h)[0], y), tuple(state), length=steps)
    start = tuple(cotangent), jax.tree.map(jnp.zeros_like, spread)
    (earlier, sums), _ = jax.lax.scan(step_back, start, tape, reverse=True)
    totals = {name: x if params[name].ndim else jnp.sum(x) for name, x in sums.items()}
    return None, jnp.stack(earlier), totals, None


_flow_with_adjoint = jax.custom_vjp(_flow, nondiff_argnums=(0, 1))
_flow_with_adjoint.defvjp(lambda *args: (_flow(*args), args[2:]), _flow_back)
