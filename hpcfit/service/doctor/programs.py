"""The programs in which a fit spends its time, caught on their way to the devices."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.inference.ensemble import Members
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.experiment import Data
from hpcfit.inference.observer import Runs
from hpcfit.inference.problem import Problem
from hpcfit.inference.stages.adam import Adam
from hpcfit.inference.window import Window, WindowDescent
from hpcfit.parallel.layout import Layout, MemberFunction
from hpcfit.recipes import refinement, tuning
from hpcfit.recipes.experiments import Problems
from hpcfit.recipes.memory import MemoryPlan
from hpcfit.recipes.setup import Setup
from hpcfit.service.fitting import Fit
from hpcfit.solvers.simulation import common_steps


@dataclass(frozen=True)
class Program:
    name: str
    model: str
    steps: int
    planned_bytes: int
    lowered: Callable[[list[Any]], jax.stages.Lowered]  # for these devices


class _Caught(Exception):
    """Holds the arguments of `Layout.run`, with shapes in place of traced arrays."""


class _Trap(Layout):
    def run(
        self, function: MemberFunction, shared: Any, fields: Any, values: Any, **options: Any
    ) -> tuple[Any, Any]:
        def shape_of(x: Any) -> Any:
            return jax.ShapeDtypeStruct(x.shape, x.dtype) if isinstance(x, Array) else x

        raise _Caught(function, *jax.tree.map(shape_of, (shared, fields, values)), options)


class _Blank(Data):
    def window(self, start: int, stop: int) -> Array:
        return jnp.zeros((stop - start, *self.layout.padded_shape), jnp.float32)


def programs_of(fit: Fit) -> Iterator[Program]:
    """At the parameters that the memory plan assumes. The filter's programs are not among them."""
    setup, plan = fit.setup, MemoryPlan(fit.setup.inputs)
    adam = next((stage for stage in fit.planned if isinstance(stage, Adam)), None)
    for model in plan.models:
        logs = plan.logs(model)
        members = Members.create(len(setup.inputs.guesses), len(logs))
        members.logs[:], members.loss[:] = logs, 1.0
        estimate = Estimate(model, setup.stencils[0], members)
        if adam:
            yield _adam(setup, plan, estimate, adam)
            continue
        for name, problems in (("search", setup.patch), ("polish", setup.whole)):
            yield _probes(name, setup, estimate, problems)
        if setup.inputs.options.fit.refine is not False:
            yield _refinement(setup, plan, estimate)


def _probes(name: str, setup: Setup, estimate: Estimate, problems: Problems) -> Program:
    descent = (tuning.coarse_descent if name == "search" else tuning.fine_descent)(
        setup, problems, 0
    )(estimate)
    problem, point = descent.problem, np.append(estimate.logs, 0)
    trapped = dataclasses.replace(descent, problem=_trapped(problem))
    frames = min(problem.experiment.distinct, problem.experiment.data.length + 1)
    members, steps = descent.batch // problem.layout.groups, descent.steps_for(point)
    arrays = problem.footprint(steps).probing(members, descent.probes, frames)
    return _program(name, problem, steps, arrays, lambda: trapped.reachable_loss(point))


def _refinement(setup: Setup, plan: MemoryPlan, estimate: Estimate) -> Program:
    problem = _trapped(setup.whole(estimate))
    fields, maps = len(problem.simulation.model.fields), len(problem.parameters.mapped)
    freedom = refinement.freedom_of(setup)
    window = Window(0, plan.horizon - 1, 1, freedom, setup.resolution)
    steps = problem.steps or common_steps(problem.steps_for(estimate.logs, window.resolution))

    def descend() -> None:
        layout, whitening = problem.layout, np.eye(len(estimate.logs))
        start = dataclasses.replace(
            estimate, state=layout.zeros(1, fields), maps=layout.zeros(1, maps) if maps else None
        )
        descent = WindowDescent.begin(problem, start, freedom, estimate.logs, steps, whitening)
        descent.advance(problem, start, window)

    rows = freedom.rows(fields, maps)
    arrays = problem.footprint(steps).refining(plan.horizon, rows, freedom.memory)
    return _program("refine", problem, steps, arrays, descend)


def _adam(setup: Setup, plan: MemoryPlan, estimate: Estimate, adam: Adam) -> Program:
    problem = _trapped(setup.whole(estimate))
    fields, count = len(problem.simulation.model.fields), len(estimate.members)
    longest = max(adam.schedule, key=lambda horizon: (horizon.length, horizon.is_fine))
    steps = adam.steps_for(problem, estimate.logs, longest)

    def train() -> None:
        states, units = problem.layout.zeros(count, fields), np.ones((count, fields), np.float32)
        adam.train_one_batch(problem, adam.state_of(estimate, states, units), longest)

    members = adam.batch_size(problem, count) // problem.layout.groups
    arrays = problem.footprint(steps).adam(members, plan.horizon)
    return _program("adam", problem, steps, arrays, train)


def _trapped(problem: Problem) -> Problem:
    layout, data = problem.layout, problem.experiment.data
    trap = _Trap(layout.shape, layout.devices, layout.halo)
    blank = dataclasses.replace(problem.experiment, data=_Blank(data.recording, trap, data.length))
    return dataclasses.replace(
        problem.of(blank), budget=dataclasses.replace(problem.budget, layout=trap)
    )


def _program(
    name: str, problem: Problem, steps: int, arrays: int, run: Callable[[], Any]
) -> Program:
    """`run` is only traced, so that nothing of a large job is read or allotted."""
    try:
        jax.eval_shape(run)
    except _Caught as caught:
        lowered = functools.partial(problem.layout.lowered, *caught.args)
        values = jax.tree.leaves(caught.args[3], is_leaf=lambda node: isinstance(node, Runs))
        most = max([steps, *(int(x.steps.max()) for x in values if isinstance(x, Runs))])
        planned = arrays * problem.layout.array_bytes
        return Program(name, problem.simulation.model.name, most, planned, lowered)
    raise AssertionError(f"{name} ran nothing on the devices")
