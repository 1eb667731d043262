"""Rush and Larsen's method, for models that are read from files.

Each gate y takes y + (exp(h J) - 1) f / J, with J = df/dy, which is exact at a fixed voltage. The
voltage and the slow concentrations then take Euler's step with the new gates. That order makes the
pair a leapfrog, whose upstroke is far more accurate than that of steps taken side by side.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.geometry.geometry import Geometry
from hpcfit.geometry.grid import Grid
from hpcfit.models.equations import some_rates
from hpcfit.models.ionic import IonicModel
from hpcfit.models.model import Model
from hpcfit.models.parameters import Parameter, Params
from hpcfit.numerics.loops import repeat
from hpcfit.numerics.shapes import Scalar, State, Trajectory, Whole
from hpcfit.solvers.fused import System, grid_flow
from hpcfit.solvers.quasi_steady import mean_rate
from hpcfit.solvers.solver import Solver

STEP = "the time step"


@functools.cache
def stepped(model: IonicModel) -> Model:
    """The model whose Euler step is this method's step, for the state less its `origin`."""
    others = [index for index in range(len(model.fields)) if index not in model.gates]

    def rates(state: Sequence[Any], params: Params) -> tuple[Any, ...]:
        y = [x + zero if zero else x for x, zero in zip(state, origin(model), strict=True)]
        found = {i: mean_rate(model, i, y, params, params[STEP]) for i in model.gates}
        y = [x + params[STEP] * found[i] if i in found else x for i, x in enumerate(y)]
        found |= zip(others, some_rates(model.rates, others, y, params), strict=True)
        return tuple(found[index] for index in range(len(y)))

    parameters = (*model.parameters, Parameter(STEP, 1.0))
    return dataclasses.replace(model, parameters=parameters, rates=rates)


def origin(model: IonicModel) -> list[float]:
    """Slow fields count from rest, as float32 would round a step's change in them away."""
    rests = (float(np.float32(field.rest)) for field in model.fields)
    return [0.0 if index in model.gates else rest for index, rest in enumerate(rests)]


class Exponential(Solver):
    """In pure JAX. A gradient keeps a frame's first state, and replays its steps."""

    name: ClassVar[str] = "exponential"
    relative_cost: ClassVar[float] = 60
    order: ClassVar[int] = 1

    def fastest_rate(self, reaction: Any, diffusion: Any) -> Any:
        return reaction + 1.4 * diffusion  # Euler is stable up to 2, and Runge-Kutta up to 2.78

    def flow(
        self,
        model: Model,
        geometry: Geometry,
        state: State,
        params: Params,
        step: Scalar,
        steps: Whole,
    ) -> State:
        return self._from_origin(model, geometry, state, params, step, steps, None)

    def _from_origin(
        self, model: Any, geometry: Geometry, state: Array, params: Params, step: Any, *counts: Any
    ) -> Array:
        zero = np.array(origin(model), state.dtype).reshape(-1, *[1] * (state.ndim - 1))
        params = {**params, STEP: step}
        later = self._euler(stepped(model), geometry, state - zero, params, step, *counts)
        return later + jnp.broadcast_to(zero, later.shape)

    def _euler(
        self,
        model: Model,
        geometry: Geometry,
        state: Array,
        params: Params,
        step: Any,
        steps: Any,
        frames: int | None,
    ) -> Array:
        def evolve(part: Geometry, state: Array, steps: Any) -> Array:
            @jax.checkpoint
            def one_step(_: Array, y: Array) -> Array:
                dv, *others = model.rates(tuple(y), params)
                change = step * jnp.stack([dv + part.diffusion(y[0], params), *others])
                return y + change.astype(y.dtype)

            return jax.checkpoint(lambda y: repeat(one_step, y, steps))(state)

        return geometry.evolve(evolve, state, steps, reach=1)


class EulerSystem(System):
    stages: ClassVar[int] = 1


class FusedExponential(Exponential):
    """The same steps on the CPU's kernels, where the state is float32."""

    name: ClassVar[str] = "fused"
    relative_cost: ClassVar[float] = 4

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
        return self._from_origin(model, geometry, state, params, step, steps, frames)

    def _euler(self, model: Model, geometry: Geometry, state: Array, *others: Any) -> Array:
        if state.dtype != jnp.float32:
            return super()._euler(model, geometry, state, *others)
        return grid_flow(EulerSystem, model, geometry, state, *others)
