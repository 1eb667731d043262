"""The fused kernels as a solver that works under jit, grad and vmap."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.models.model import Model, Params
from hpcfit.solvers.fused.build import load_kernel
from hpcfit.solvers.fused.codegen import KernelUnavailable
from hpcfit.solvers.runge_kutta import STAGES, RungeKutta
from hpcfit.solvers.solver import Solver
from hpcfit.tissue.grid import Grid
from hpcfit.tissue.stencil import mixed_coefficient
from hpcfit.tissue.tissue import COUPLING, Tissue

Kernel = tuple[str, bool]
"""Its name, and whether it is coupled."""


class Fused(Solver):
    """The same steps as `RungeKutta`, in float32. A gradient keeps only the first state."""

    name: ClassVar[str] = "fused"
    relative_cost: ClassVar[float] = 1

    def flow(
        self,
        model: Model,
        tissue: Tissue,
        state: Array,
        params: Params,
        step: Array | float,
        steps: Array | int,
    ) -> Array:
        coupling = params.get(COUPLING)
        values = [*(params[name] for name in model.parameter_names), jax.lax.stop_gradient(step)]
        if any(jnp.ndim(value) for value in values):  # the kernels take one value a parameter
            return RungeKutta().flow(model, tissue, state, params, step, steps)
        constants = jnp.stack([jnp.asarray(value, jnp.float32) for value in values])

        def evolve(grid: Tissue, state: Array, steps: Array | int) -> Array:
            if not isinstance(grid, Grid):
                raise KernelUnavailable("this tissue is not a grid")
            if state.dtype != jnp.float32:
                raise KernelUnavailable(f"they work in float32, not {state.dtype}")
            volume = (1,) * (3 - len(grid.shape)) + grid.shape
            coupled = coupling is not None
            weighted = coupled or grid.mask is not None
            kernel = load_kernel(model, len(grid.shape) == 3, weighted, coupled)
            operator = _coefficients(grid), _weights(grid, coupling).reshape(-1, *volume)
            count = jnp.asarray(steps, jnp.int32)
            later = _flow(
                (kernel, coupled), state.reshape(-1, *volume), constants, *operator, count
            )
            return later.reshape(state.shape)

        return tissue.evolve(evolve, state, steps, reach=STAGES)


def _coefficients(grid: Grid) -> Array:
    # The kernel treats an absent axis as one cell long, so its coefficient has no effect.
    along = [1.0] * (3 - len(grid.shape)) + [h**-2 for h in grid.spacing]
    mixed = mixed_coefficient(grid.spacing, grid.stencil)
    return jnp.array([*along, mixed, grid.ring], jnp.float32)


def _weights(grid: Grid, coupling: Array | None) -> Array:
    if coupling is None and grid.mask is None:
        return jnp.zeros((0, *grid.shape), jnp.float32)
    weights = jnp.asarray(grid.weights() if coupling is None else coupling, jnp.float32)
    # A cable is a sheet of one row, whose neighbours along x are the middle two of eight.
    return jnp.pad(weights, ((3, 3), (0, 0))) if len(grid.shape) == 1 else weights


def _call(kernel: Kernel, results: Any, *operands: Array) -> Any:
    return jax.ffi.ffi_call(kernel[0], results, vmap_method="expand_dims")(*operands)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _flow(
    kernel: Kernel, state: Array, constants: Array, a: Array, b: Array, steps: Array
) -> Array:
    result = jax.ShapeDtypeStruct(state.shape, state.dtype)
    return _call(kernel, result, state, constants, a, b, steps)


def _forward(kernel: Kernel, *operands: Array) -> tuple[Array, tuple[Array, ...]]:
    return _flow(kernel, *operands), operands


def _backward(kernel: Kernel, operands: tuple[Array, ...], cotangent: Array) -> tuple[Any, ...]:
    state, constants, _, weights, _ = operands
    sizes = [state.shape, (len(constants) - 1,), *[weights.shape] * kernel[1]]
    shapes = [jax.ShapeDtypeStruct(size, state.dtype) for size in sizes]
    earlier, sensitivities, *by_weights = _call(kernel, shapes, *operands, cotangent)
    return earlier, jnp.pad(sensitivities, (0, 1)), None, next(iter(by_weights), None), None


_flow.defvjp(_forward, _backward)
