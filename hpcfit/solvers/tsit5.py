"""The paper's solver: Diffrax's Tsit5 under a PID step controller."""

import functools
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from hpcfit.geometry.geometry import COUPLING, Geometry
from hpcfit.models.model import Model
from hpcfit.models.parameters import Params
from hpcfit.numerics.adjoints import Derivative, pull_through, push_through, with_derivatives
from hpcfit.numerics.shapes import Scalar, State, Whole
from hpcfit.solvers.solver import Solver, grid_inputs

MAX_STEPS = 1024


class Tsit5(Solver):
    """`step` is only the first one tried. A solve that runs out of steps gives NaN.

    A gradient keeps only the first state, and solves again when it needs the steps.
    """

    name: ClassVar[str] = "tsit5"
    relative_cost: ClassVar[float] = 40
    tolerance: float = eqx.field(static=True, default=1e-4)

    def flow(
        self,
        model: Model,
        geometry: Geometry,
        state: State,
        params: Params,
        step: Scalar,
        steps: Whole,
    ) -> State:
        forwards, backwards = (
            functools.partial(_solve, model, self.tolerance, adjoint)
            for adjoint in (diffrax.ForwardMode(), diffrax.RecursiveCheckpointAdjoint())
        )
        pull = _traced_on_no_mesh(pull_through(backwards))
        flow = with_derivatives(forwards, push_through(forwards), pull)
        return flow((geometry, jnp.asarray(steps, int)), grid_inputs(model, state, params, step))


def _traced_on_no_mesh(pull: Derivative) -> Derivative:
    """Equinox checks that a loop's backward pass sees the shardings of its forward pass.

    Inside shard_map, constants gain the mesh between the two, though nothing there is sharded.
    """

    def traced(constants: Any, inputs: Any, cotangent: Array, varied: Any) -> Any:
        arguments = constants, inputs, cotangent
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            found = jax.jit(lambda x, y, z: pull(x, y, z, varied)).trace(*shapes)
        results = jaxpr_as_fun(found.jaxpr)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(found.out_info), results)

    return traced


def _solve(model: Model, tolerance: float, adjoint: Any, constants: Any, inputs: Any) -> Array:
    """Time is counted in steps, so that the step's length is one more argument of the rates."""
    (geometry, steps), (state, params, step) = constants, inputs
    inside = jnp.ones(state.shape[1:], bool) if geometry.mask is None else geometry.mask
    count = len(state) * geometry.total(inside.astype(state.dtype))

    def rates(_: Any, y: Array, arguments: Any) -> Array:
        params, step = arguments
        dv, *others = model.rates(tuple(y), params)
        if COUPLING in params:
            return step * jnp.stack([dv + geometry.diffusion(y[0], params), *others])
        return step * jnp.stack([dv + params["D"] * _laplacian(geometry, y[0]), *others])

    def norm(error: Array) -> Array:
        # One norm for the whole tissue: parts that chose different steps would deadlock.
        squares = jnp.sum(jax.lax.stop_gradient(error) ** 2, 0)
        return jnp.sqrt(geometry.total(jnp.where(inside, squares, 0)) / count)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        t0=jnp.zeros((), state.dtype),
        t1=steps.astype(state.dtype),
        dt0=jnp.ones((), state.dtype),
        y0=state,
        args=(params, step),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance, norm=norm),
        adjoint=adjoint,
        max_steps=MAX_STEPS,
        throw=False,
    )
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[-1], jnp.nan)


def _its_own_transpose(geometry: Geometry, _: Array, change: Array, __: Any) -> Array:
    return geometry.laplacian(change)


# A derived transpose would pad and add once a neighbour.
_laplacian = with_derivatives(lambda g, v: g.laplacian(v), _its_own_transpose, _its_own_transpose)
