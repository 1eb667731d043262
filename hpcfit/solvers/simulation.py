"""The forward model: kinetics on a geometry, under a forcing. `rollout` is its one loop."""

import functools
import itertools
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.errors import InputError
from hpcfit.forcing.forcing import Forcing
from hpcfit.geometry.geometry import Geometry
from hpcfit.models import checked_model
from hpcfit.models.model import Model, largest
from hpcfit.models.parameters import Params, check_names, completed
from hpcfit.models.tracing import check_unchanged
from hpcfit.numerics.loops import checkpointed_scan, repeat
from hpcfit.numerics.shapes import State, Trajectory, Whole
from hpcfit.solvers.choice import choose_solver
from hpcfit.solvers.kicks import Clock, Kicks
from hpcfit.solvers.solver import Solver

# A resolution is the time step x the fastest decay rate. Runge-Kutta is unstable beyond 2.78.
COARSE = 2.6
FINE = 1.1
MAX_STEPS = 100_000  # a frame
FEW_PARTS = (1, 2, 3, 4)  # of a frame, around which a slow forcing is applied instead of each step
# A pulse drives a lone cell through its threshold within one time step. Without so many to each, a
# model with a switch would have the height and the duration of its beats several percent off.
PULSE_STEPS = 8
TIME_STEPS = "time_steps"  # marks them in compiled programs and in profiles

log = logging.getLogger(__name__)


class Times(NamedTuple):
    """`frames` intervals of `dt`, each of `steps` time steps, from the time `first` x `dt` on."""

    dt: Any
    frames: int
    steps: Any
    first: Any = 0


class Frame(NamedTuple):
    """What happened in one interval of a rollout. `number` is 1 for the first."""

    number: Array
    before: Array
    predicted: Array
    innovation: Any


class Simulation(eqx.Module):
    """A cell model on a geometry: dy/dt = f(y, p) + div(D grad v) + forcing.

    Args:
        model: A `Model`, or the name of a built-in one.
        geometry: A `Grid` or `Particles`.
        solver: "fused", "rk4" or "tsit5" on a grid, and "fused" or "strang" on particles.
            "auto" takes the fused kernels wherever they can run.
        tolerance: Of "tsit5".

    Example:
        simulation = Simulation("aliev-panfilov", Grid((64, 64), spacing=0.03))
        state = simulation.state_from(jnp.zeros((64, 64)).at[:8].set(1))
        states = simulation.run(state, {"k": 8.0}, dt=1.75, frames=10)
    """

    model: Model = eqx.field(static=True)
    geometry: Geometry
    solver: Solver

    def __init__(
        self, model: Model | str, geometry: Geometry, solver: str = "auto", tolerance: float = 1e-4
    ) -> None:
        self.model = checked_model(model)
        if not isinstance(geometry, Geometry):
            raise InputError("geometry: give an hpcfit.Grid or hpcfit.Particles")
        if not type(geometry).__module__.startswith("hpcfit."):  # the tests check our own
            geometry.check_symmetry()
        self.solver, self.geometry = choose_solver(solver, self.model, geometry, tolerance)

    def run(
        self,
        state: Any,
        parameters: Params | None = None,
        *,
        dt: Any,
        frames: int,
        steps: Any = None,
        forcing: Forcing | Sequence[Forcing] | None = (),
        start: Any = 0.0,
    ) -> Trajectory:
        """The states that follow `state`, as (frame, field, *space).

        It works under `jit`, `vmap`, `grad` and `jacfwd`, with derivatives in the state, the
        parameters, `dt` and the forcing. Second derivatives raise NotImplementedError.
        Beside the result, a gradient keeps one state a frame, or about 40 in a long run.

        Args:
            state: (field, *space) at the time `start`, with the model's fields in their order.
            parameters: Values by name. Each is a number, or a map with one value a cell. Any that
                is left out takes its default.
            dt: The time from one frame to the next.
            frames: How many to return.
            steps: Time steps a frame. By default the parameters set them, so the result jumps by
                the solver's small error wherever their number changes.
            forcing: Stimuli, or other things done to the tissue.
            start: The time of `state`, on the forcing's clock.
        """
        forcing = _checked_forcing(forcing)
        state, wanted = jnp.asarray(state, float), (len(self.model.fields), *self.geometry.shape)
        if state.shape != wanted:
            names = ", ".join(field.name for field in self.model.fields)
            raise InputError(f"state: it is {state.shape}, and the fields {names} need {wanted}")
        params = self._checked(parameters, forcing)
        if (mask := self.geometry.mask) is not None:
            # NaN often marks the background, and no weight of zero would keep it out.
            state, params = jax.tree.map(lambda x: _filled(x, mask), (state, params))
        frames = _checked_count("frames", frames)
        if not isinstance(dt, jax.core.Tracer) and not (np.ndim(dt) == 0 and 0 < dt < math.inf):
            raise InputError(f"dt: it should be a positive number, and not {dt!r}")
        is_known = steps is not None and not isinstance(steps, jax.core.Tracer)
        counts = (_checked_count("steps", steps), None) if is_known else (None, steps)
        states = _run(self, state, params, dt, start, forcing, frames, *counts)
        if not isinstance(states, jax.core.Tracer) and not np.isfinite(states[-1]).all():
            log.warning("The run diverged; give it more steps, or check the state and parameters.")
        return states

    def state_from(
        self, v: Any = None, refractory: Any = 0.0, parameters: Params | None = None
    ) -> State:
        """A state with this voltage; by default, rest.

        Args:
            v: A number, or one value a cell.
            refractory: How far the hidden fields lie from rest (0) towards refractory (1).
            parameters: Those on which the refractory values depend.
        """
        given, v = parameters or {}, self.model.fields[0].rest if v is None else v
        optional = self.geometry.conductivity_parameters(self.model)
        check_names([*self.model.parameters, *optional], given, "parameters", self.model.name)
        for name, values in (("v", v), ("refractory", refractory)):
            if np.shape(values) not in ((), self.geometry.shape):
                raise InputError(
                    f"{name}: it is {np.shape(values)}; the tissue is {self.geometry.shape}"
                )
        v = jnp.broadcast_to(jnp.asarray(v, float), self.geometry.shape)
        return self.model.state(v, jnp.asarray(refractory, float), given)

    def _checked(self, given: Params | None, forcing: Sequence[Forcing]) -> dict[str, Array]:
        """Every parameter, but for a conductivity's that are not asked for."""
        if not isinstance(given := {} if given is None else given, Mapping):
            raise InputError('parameters: give them by name, as in {"D": 0.001}')
        needed = [*self.model.parameters, *(p for each in forcing for p in each.parameters)]
        optional = self.geometry.conductivity_parameters(self.model)
        check_names([*needed, *optional], given, "parameters", self.model.name)
        params = completed([*needed, *optional * any(p.name in given for p in optional)], given)
        params = {name: jnp.asarray(value, float) for name, value in params.items()}
        for name, value in params.items():
            if value.shape not in ((), self.geometry.shape):
                raise InputError(
                    f"parameters: {name} is {value.shape}; give a number or a map of "
                    f"{self.geometry.shape}, and use jax.vmap for several runs"
                )
        return params


def steps_for(simulation: Simulation, params: Params, dt: Any, resolution: float = FINE) -> Any:
    """Time steps a frame: an int, unless the parameters are traced."""
    reaction = simulation.model.fastest_rate(params)
    diffusion = simulation.geometry.fastest_diffusion(params)
    fastest = simulation.solver.fastest_rate(reaction, diffusion)
    return steps_at(fastest, reaction, dt, resolution)


def steps_at(fastest: Any, reaction: Any, dt: Any, resolution: float) -> Any:
    """For the `fastest` decay rate of all, and that of the `reaction` alone."""
    # Where a front spans many cells, the grid's fastest modes need only stay stable.
    relevant = -largest(-fastest, -2.5 * reaction)
    needed = dt * largest(fastest / COARSE, relevant / resolution)
    if isinstance(needed, jax.core.Tracer):
        return jnp.clip(jnp.ceil(jnp.nan_to_num(needed)), 1, MAX_STEPS).astype(int)
    return max(1, math.ceil(needed))


def common_steps(needed: float) -> int:
    """Rounded up to one of four values an octave, as each count compiles its own gradient."""
    rung = 2 ** max(0, math.floor(math.log2(needed)) - 2)
    return math.ceil(needed / rung) * rung


def rollout(
    simulation: Simulation,
    params: Params,
    state: State,
    times: Times,
    *,
    forcing: Sequence[Forcing] = (),
    correct: Callable[[Array, Array], tuple[Array, Any]] = lambda state, _: (state, None),
    output: Callable[[Frame], Any] = lambda frame: frame.predicted,
    for_gradient: bool = True,
) -> tuple[State, Any]:
    """Every run, forecast, filter and loss: y_n = correct(advance(y_(n-1)), n).

    A gradient keeps one state a frame, and recomputes in long runs: see `checkpointed_scan`.

    Args:
        simulation: What advances the state.
        params: Every parameter of the model, the geometry and the forcing.
        state: y_0.
        times: The frames to take.
        forcing: Applied by Strang splitting, in the frames where it may act.
        correct: (predicted state, n) -> the state to go on from, and an innovation.
        output: What to keep of each `Frame`.
        for_gradient: False gives a plain loop, which compiles sooner and never recomputes.

    Returns:
        The last state, and the outputs stacked along a first axis.
    """
    params = simulation.geometry.resolved(params)
    for each in forcing:
        params = each._resolved(params)

    def next_frame(before: Array, done: Array) -> tuple[Array, Any]:
        with jax.named_scope(TIME_STEPS):
            predicted = _advance(simulation, params, before, times, done, forcing)
        corrected, innovation = correct(predicted, done + 1)
        return corrected, output(Frame(done + 1, before, predicted, innovation))

    if for_gradient:
        return checkpointed_scan(next_frame, state, times.frames)
    return jax.lax.scan(next_frame, state, jnp.arange(times.frames))


def tendencies(simulation: Simulation, params: Params, state: State) -> tuple[Array, ...]:
    """dy/dt without the forcing, one array a field."""
    dv, *hidden = simulation.model.rates(tuple(state), params)
    return dv + simulation.geometry.diffusion(state[0], params), *hidden


def _advance(
    simulation: Simulation,
    params: Params,
    state: State,
    times: Times,
    done: Array,
    forcing: Sequence[Forcing],
) -> State:
    """The frame after `done`. With no steps, the state is returned as it is."""
    model, geometry, solver = simulation.model, simulation.geometry, simulation.solver
    dt, steps = times.dt, times.steps

    def unforced() -> Array:
        step = dt / jnp.maximum(times.steps, 1)
        return solver.flow(model, geometry, state, params, step, times.steps)

    if not forcing:
        return unforced()
    if math.prod(geometry.shape) == 1 and any(each._is_a_pulse for each in forcing):
        steps = PULSE_STEPS * steps
    step = dt / jnp.maximum(steps, 1)
    begin, end = (times.first + (done + jnp.arange(2))) * dt
    halves = 2 * jnp.maximum(steps, 1)
    clock = Clock(begin, end, dt / halves, halves)
    may_act = functools.reduce(jnp.logical_or, (each.may_act(begin, end) for each in forcing))
    parts = next((n for n in FEW_PARTS if all(each.is_slow(dt / n) for each in forcing)), None)
    if solver.takes_kicks:  # which spares a GPU the loop and the choice below
        actions = [each._cell_by_cell(params) for each in forcing]
        if kicks := Kicks.of(actions, clock, may_act * (parts or steps), state.shape[1:]):
            later = solver.kicked_flow(model, geometry, state, params, step, steps, kicks)
            if later is not None:
                return later

    def forced(state: Array, taken: Whole, count: Whole) -> Array:
        """`count` of the frame's steps, after the first `taken`."""
        moments = clock.at(2 * taken + count * jnp.arange(3))

        def apply(state: Array, half: int) -> Array:
            for each in forcing:
                state = each.apply(state, params, moments[half], moments[half + 1])
            return state

        return apply(solver.flow(model, geometry, apply(state, 0), params, step, count), 1)

    def in_parts() -> Array:
        if parts:
            cuts = itertools.pairwise(steps * part // parts for part in range(parts + 1))
            return functools.reduce(lambda y, x: forced(y, x[0], x[1] - x[0]), cuts, state)
        if not isinstance(steps, int) and (most := geometry.most_steps):
            # Devices that exchange halos all come here equally often.
            return repeat(lambda i, y: jnp.where(i < steps, forced(y, i, 1), y), state, most)
        one = 1 if isinstance(steps, int) else jnp.ones_like(steps)  # traced, if they are
        return repeat(lambda i, y: forced(y, i, one), state, steps)

    return jax.lax.cond(may_act, in_parts, unforced)


@functools.partial(jax.jit, static_argnums=(6, 7))
def _run(
    simulation: Simulation,
    state: Array,
    params: Params,
    dt: Array,
    start: Array,
    forcing: Sequence[Forcing],
    frames: int,
    known_steps: int | None,
    traced_steps: Array | None,
) -> Array:
    check_unchanged(simulation.model)
    steps = known_steps or traced_steps
    if steps is None:
        steps = steps_for(simulation, *jax.lax.stop_gradient((params, dt)))
    if not forcing:
        model, geometry, step = simulation.model, simulation.geometry, dt / jnp.maximum(steps, 1)
        resolved = geometry.resolved(params)
        states = simulation.solver.flows(model, geometry, state, resolved, step, steps, frames)
        if states is not None:
            return states
    times = Times(dt, frames, steps, start / dt)
    return rollout(simulation, params, state, times, forcing=forcing)[1]


def _filled(values: Array, mask: Array) -> Array:
    """Where they are missing outside the mask, with the first value that is inside."""
    if values.ndim < max(mask.ndim, 1):
        return values
    first = values.reshape(*values.shape[: values.ndim - mask.ndim], -1)[..., jnp.argmax(mask)]
    inside = jax.lax.stop_gradient(first).reshape(*first.shape, *[1] * mask.ndim)
    return jnp.where(jnp.broadcast_to(mask, values.shape) | jnp.isfinite(values), values, inside)


def _checked_forcing(forcing: Any) -> tuple[Forcing, ...]:
    listed = (
        tuple(forcing) if isinstance(forcing, Sequence) else () if forcing is None else (forcing,)
    )
    if not all(isinstance(each, Forcing) for each in listed):
        raise InputError("forcing: give an hpcfit.Stimulus or another Forcing, or a list of them")
    return listed


def _checked_count(name: str, value: Any) -> int:
    if isinstance(value, jax.core.Tracer):
        raise InputError(f"{name}: it cannot be traced; under jax.jit, make it a static argument")
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iu" or value < 1:
        raise InputError(f"{name}: it should be a whole number of at least 1, and not {value!r}")
    return int(value)
