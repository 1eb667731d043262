"""Has a program's messages between CPU devices take turns.

XLA's CPU runtime starts a collective once the one before it has begun, even if that one is a loop
that is still running, and it gives all collectives of a kind the same name. Two independent loops
then take each other's messages, or use up the threads and hang. A GPU runs them in order.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, in which no loop or branch sends messages while another step does."""

    def ordered(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _evaluate(traced.jaxpr, *traced.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return ordered


def _evaluate(program: Jaxpr, *given: Array) -> list[Array]:
    values = dict(zip([*program.constvars, *program.invars], given, strict=True))

    def read(names: Sequence[Any]) -> list[Any]:
        return [name.val if isinstance(name, Literal) else values[name] for name in names]

    talking = [step for step in program.eqns if _talks(step)]
    may_overlap = len(talking) > 1 and any(map(_inner, talking))
    # A barrier hides from XLA that every turn comes.
    turn = jax.lax.optimization_barrier(jnp.array(True)) if may_overlap else None
    for step in program.eqns:
        talks = _talks(step)
        alone = _alone(program, step, talks)
        run = functools.partial(jax.core.eval_jaxpr, alone, (), *read(alone.invars))
        if talks and turn is not None:
            results, turn = _after(turn, run, [name.aval for name in step.outvars])
        else:
            results = run()
        values.update(zip(step.outvars, results, strict=True))
    return read(program.outvars)


def _alone(program: Jaxpr, step: JaxprEqn, talks: bool) -> Jaxpr:
    """One of its steps, as a program."""
    if talks:
        step = step.replace(params={key: _ordered(x) for key, x in step.params.items()})
    names = list(dict.fromkeys(name for name in step.invars if not isinstance(name, Literal)))
    origin = program.debug_info.with_unknown_names()
    return Jaxpr((), names, step.outvars, [step], step.effects, origin)


def _after(turn: Array, run: Callable[[], Any], shapes: Sequence[Any]) -> tuple[Any, Array]:
    """A branch waits for its condition, and hands on the next when all of it is done."""
    return jax.lax.cond(
        turn,
        lambda: (run(), jnp.array(True)),
        lambda: ([jax.lax.empty(x.shape, x.dtype) for x in shapes], jnp.array(False)),
    )


def _ordered(setting: Any) -> Any:
    """One of a step's settings, with any program in it put in order."""
    if type(setting) is tuple:
        return tuple(map(_ordered, setting))
    if isinstance(setting, ClosedJaxpr):
        run = functools.partial(_evaluate, setting.jaxpr, *setting.consts)
        return jax.make_jaxpr(run)(*setting.in_avals)
    if isinstance(setting, Jaxpr):
        return _ordered(ClosedJaxpr(setting, ())).jaxpr
    return setting


def _inner(step: JaxprEqn) -> list[Jaxpr]:
    """The bodies of a loop, a branch or a call."""
    return list(jaxprs_in_params(step.params))


def _talks(step: JaxprEqn) -> bool:
    """Collectives are the steps that name an axis of the devices."""
    axes = jax.tree.leaves([step.params.get(key) for key in ("axes", "axis_name")])
    if any(isinstance(axis, str) for axis in axes):
        return step.primitive.name != "axis_index"
    return any(_talks(each) for program in _inner(step) for each in program.eqns)
