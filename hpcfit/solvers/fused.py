"""The fused kernels as a solver, with their own tangent and adjoint."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.geometry.block import Block
from hpcfit.geometry.geometry import COUPLING, Geometry
from hpcfit.geometry.grid import Grid
from hpcfit.geometry.stencil import mixed_coefficient
from hpcfit.models.model import Model
from hpcfit.models.parameters import Params
from hpcfit.numerics.adjoints import with_derivatives
from hpcfit.numerics.shapes import Scalar, State, Trajectory, Whole
from hpcfit.solvers.kernels import variants
from hpcfit.solvers.kernels.cpu.build import Kind, call, load_kernel
from hpcfit.solvers.kicks import Kicks
from hpcfit.solvers.runge_kutta import STAGES, RungeKutta
from hpcfit.solvers.solver import Solver, grid_inputs

TICKET = 4  # 32-bit words, by which an adjoint asks the kernel for a frame's steps


class Fused(Solver):
    """The same steps as `RungeKutta`, which stands in unless the state is float32.

    A gradient keeps each frame's first state. The kernel itself remembers the latest steps.
    """

    name: ClassVar[str] = "fused"
    relative_cost: ClassVar[float] = 1

    def flow(
        self,
        model: Model,
        geometry: Geometry,
        state: State,
        params: Params,
        step: Scalar,
        steps: Whole,
    ) -> State:
        if state.dtype != jnp.float32:
            return RungeKutta().flow(model, geometry, state, params, step, steps)
        return grid_flow(System, model, geometry, state, params, step, steps)

    def flows(
        self,
        model: Model,
        geometry: Geometry,
        state: State,
        params: Params,
        step: Scalar,
        steps: Whole,
        frames: int,
    ) -> Trajectory | None:
        if state.dtype != jnp.float32 or type(geometry) is not Grid:
            return None
        return grid_flow(System, model, geometry, state, params, step, steps, frames)


def grid_flow(
    system_type: "type[System]",
    model: Model,
    geometry: Geometry,
    state: Array,
    params: Params,
    step: Scalar,
    steps: Any,
    frames: int | None = None,
    *kicks: Kicks,
) -> Array:
    """On the kernels that this type of system calls, with the `steps` in the form that it takes.

    With a number of `frames`, the state after each; the grid must then be whole.
    """
    _, values, step = grid_inputs(model, state, params, step)
    mapped = tuple(name for name in model.parameter_names if values[name].ndim)
    extended, coupling = variants.with_maps(model, mapped), values.get(COUPLING)
    constants = jnp.stack([values[name] for name in extended.parameter_names])

    def evolve(grid: Geometry, state: Array, steps: Any) -> Array:
        assert isinstance(grid, Grid)
        volume = (1,) * (3 - len(grid.shape)) + grid.shape
        weights = _weights(grid, coupling).reshape(-1, *volume)
        kind = len(grid.shape) == 3, bool(len(weights)), coupling is not None
        counts = jax.tree.map(jnp.int32, steps), frames or 1
        system = system_type(extended, *kind, _coefficients(grid), *counts)
        later = _flow(system, (state.reshape(-1, *volume), constants, step, weights, *kicks))
        return later.reshape((frames, *state.shape) if frames else state.shape)

    fields = jnp.concatenate([state, *(values[name][None] for name in mapped)])
    if frames:
        return evolve(geometry, fields, steps)[:, : len(state)]
    return geometry.evolve(evolve, fields, steps, reach=system_type.stages)[: len(state)]


class System(eqx.Module):
    """All of a flow that has no derivative, and the call of the CPU's kernels."""

    stages: ClassVar[int] = STAGES
    model: Model = eqx.field(static=True)
    bulk: bool = eqx.field(static=True)
    weighted: bool = eqx.field(static=True)
    coupled: bool = eqx.field(static=True)
    coefficients: Array
    steps: Any
    frames: int = eqx.field(static=True)
    kept: tuple[Array, ...] = ()  # for the adjoint: the later states, and a ticket for each

    def call(self, model: Model, inputs: Any, *cotangent: Array, tangent: bool = False) -> Any:
        """The later states; or the `cotangent`s of the state, the constants and coupled weights."""
        state, constants, _, weights = inputs
        if not cotangent:
            return self._call(
                model, "tangent" if tangent else "forward", inputs, self._later(state)
            )
        like = [state, constants, *[weights] * self.coupled]
        return self._call(model, "adjoint", inputs, like, *cotangent, *self.kept)

    def call_and_keep(self, inputs: Any) -> tuple[Array, "System"]:
        like = self._later(inputs[0]), jax.ShapeDtypeStruct((self.frames, TICKET), jnp.int32)
        later, tickets = self._call(self.model, "adjoint", inputs, like)
        starts = later if self.frames > 1 else later[:0]  # the last is never needed
        return later, dataclasses.replace(self, kept=(starts, tickets))

    def _later(self, state: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.frames, *state.shape), state.dtype)

    def _call(self, model: Model, kind: Kind, inputs: Any, like: Any, *others: Array) -> Any:
        state, constants, step, weights = inputs
        kernel = load_kernel(model, self.bulk, self.weighted, self.coupled, kind, self.stages)
        operands = state, jnp.append(constants, step), self.coefficients, weights, self.steps
        return call(kernel, like, *operands, *others)

    @property
    def diffusion(self) -> int:
        return self.model.parameter_names.index("D")


def _coefficients(grid: Grid) -> Array:
    # The kernel treats an absent axis as one cell long, so its coefficient has no effect.
    along = [1.0] * (3 - len(grid.shape)) + [h**-2 for h in grid.spacing]
    mixed = mixed_coefficient(grid.spacing, grid.stencil)
    beyond = grid.beyond if isinstance(grid, Block) else np.zeros((len(grid.shape), 2))
    beyond = jnp.pad(beyond.ravel(), (6 - beyond.size, 0))
    return jnp.append(np.array([*along, mixed, grid.ring]), beyond).astype(jnp.float32)


def _weights(grid: Grid, coupling: Array | None) -> Array:
    if coupling is None and (grid.mask is None or (isinstance(grid, Block) and grid.is_full)):
        return jnp.zeros((0, *grid.shape), jnp.float32)
    weights = jnp.asarray(grid.weights() if coupling is None else coupling, jnp.float32)
    # A cable is a sheet of one row, whose neighbours along x are the middle two of eight.
    return jnp.pad(weights, ((3, 3), (0, 0))) if len(grid.shape) == 1 else weights


def _forward(system: System, inputs: Any) -> Array:
    return system.call(system.model, inputs)


def _push(system: System, inputs: Any, tangents: Any, _: Any) -> Array:
    (state, constants, step, weights, *kicks) = inputs
    (by_state, by_constants, by_step, by_weights, *by_kicks) = tangents
    by_pace = by_step / step
    by_constants = by_constants.at[system.diffusion].add(constants[system.diffusion] * by_pace)
    both = (
        jnp.concatenate([state, by_state]),
        jnp.concatenate([jnp.append(constants, 1), jnp.append(by_constants, by_pace)]),
        step,
        jnp.concatenate([weights, by_weights]) if system.coupled else weights,
        *jax.tree.map(lambda *pair: jnp.concatenate(pair), kicks, by_kicks),
    )
    model = variants.linearised(variants.paced(system.model))
    return system.call(model, both, tangent=True)[:, len(state) :]


def _pull(system: System, inputs: Any, cotangent: Array, varied: Any) -> Any:
    (state, constants, step, *others), model, by_step = inputs, system.model, None
    if varied[2]:  # the step, whose derivative would slow every fit's kernel
        model, constants = variants.paced(model), jnp.append(constants, 1)
    earlier, sums, *by_others = system.call(model, (state, constants, step, *others), cotangent)
    if varied[2]:
        by_pace = sums[-1] + constants[system.diffusion] * sums[system.diffusion]
        sums, by_step = sums[:-1], by_pace / step
    return earlier, sums, by_step, *[None] * (not system.coupled), *by_others


_flow = with_derivatives(_forward, _push, _pull, lambda system, x: system.call_and_keep(x))
