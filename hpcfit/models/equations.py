"""A cell's equations as data: a graph of terms, which NumPy and JAX can both evaluate."""

import operator
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from hpcfit.models.parameters import Params

LARGEST_EXPONENT = {4: 80.0, 8: 700.0}  # by a number's bytes; exp overflows soon after
TINY = 1e-30
WHOLE_POWERS = 16  # up to which a power is a product, and so allows a negative base

OPERATORS = ("add", "sub", "mul", "truediv", "neg", "lt", "le", "gt", "ge", "eq", "ne")


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """An `operation` on other terms. Equal terms are one object, so each is computed once.

    The `value` is a "number" itself, a "field"'s index, a "parameter"'s name or a "power"'s
    exponent. `fields` are the indices of those that it depends on.
    """

    operation: str
    arguments: tuple["Term", ...]
    value: Any
    fields: frozenset[int]

    @property
    def is_number(self) -> bool:
        return self.operation == "number"


_made: weakref.WeakValueDictionary[Any, Term] = weakref.WeakValueDictionary()


def leaf(kind: str, value: Any) -> Term:
    return _unique(kind, (), value, frozenset([value] if kind == "field" else []))


def term(operation: str, *operands: Term | float, value: Any = None) -> Term:
    """Whatever numbers alone decide is worked out here, in double precision."""
    arguments = tuple(x if isinstance(x, Term) else leaf("number", float(x)) for x in operands)
    numbers = [x.value if x.is_number else None for x in arguments]
    if None not in numbers:
        with np.errstate(all="ignore"):
            return leaf("number", float(_apply(np, operation, np.array(numbers), value)))
    if operation == "where" and numbers[0] is not None:
        return arguments[1 if numbers[0] else 2]
    if operation in ("logical_and", "logical_or") and numbers != [None, None]:
        known = 0 if numbers[1] is None else 1
        decides = bool(numbers[known]) == (operation == "logical_or")
        return arguments[known if decides else 1 - known]
    if operation == "mul" and 0 in numbers:
        return leaf("number", 0.0)
    if numbers[1:] == [{"add": 0, "sub": 0, "mul": 1, "truediv": 1}.get(operation, "none")]:
        return arguments[0]
    return _unique(operation, arguments, value, frozenset().union(*(x.fields for x in arguments)))


def power(base: Term, exponent: Term) -> Term:
    if exponent.is_number and (base.is_number or exponent.value in range(WHOLE_POWERS + 1)):
        is_whole = not base.is_number
        return term("power", base, value=int(exponent.value) if is_whole else exponent.value)
    if exponent.is_number and exponent.value < 0:
        return term("truediv", 1, power(base, term("neg", exponent)))
    if exponent.is_number and exponent.value == 0.5:
        return term("sqrt", base)
    return term("exp", term("mul", exponent, term("log", base)))


def _unique(operation: str, arguments: tuple[Term, ...], value: Any, fields: Any) -> Term:
    key = operation, tuple(map(id, arguments)), value
    return _made.setdefault(key, Term(operation, arguments, value, fields))


def _apply(xp: Any, operation: str, values: Any, value: Any) -> Any:
    """A branch that `where` drops must stay finite, or it would spoil the gradient."""
    if operation == "power":
        return values[0] ** value
    if xp is jnp and operation == "truediv" and not isinstance(values[1], float):
        return _quotient(*values)
    if operation in OPERATORS:
        return getattr(operator, operation)(*values)
    if operation == "exp":
        most = LARGEST_EXPONENT[xp.result_type(values[0], 1.0).itemsize]
        values = [xp.where(values[0] > most, most, values[0])]
    if xp is jnp and operation in ("log", "sqrt"):
        values = [jnp.where(values[0] < TINY, TINY, values[0])]
    return getattr(xp, operation)(*values)


@jax.custom_jvp
def _quotient(x: Any, y: Any) -> Any:
    return x / y


def _quotient_and_change(values: Any, changes: Any) -> tuple[Any, Any]:
    """JAX's own rule multiplies x by dy, which overflows in a ratio of large exponentials."""
    inverse = 1 / values[1]
    quotient = values[0] * inverse
    dx, dy = (None if isinstance(change, SymbolicZero) else change for change in changes)
    if dy is None:
        return quotient, dx * inverse
    return quotient, (-quotient * dy if dx is None else dx - quotient * dy) * inverse


_quotient.defjvp(_quotient_and_change, symbolic_zeros=True)


def in_order(results: Iterable[Term]) -> list[Term]:
    """Every term that these need, each after its arguments."""
    done: dict[Term, None] = {}
    pending = list(results)[::-1]
    while pending:
        if missing := [x for x in pending[-1].arguments if x not in done]:
            pending += missing[::-1]
        else:
            done[pending.pop()] = None
    return list(done)


def rewritten(results: Sequence[Term], change: Callable[[Term, Term], Term]) -> tuple[Term, ...]:
    """`change` is given each term, and the same with its arguments rewritten."""
    new: dict[Term, Term] = {}
    for old in in_order(results):
        arguments = [new[x] for x in old.arguments]
        new[old] = change(
            old, term(old.operation, *arguments, value=old.value) if arguments else old
        )
    return tuple(new[x] for x in results)


def substituted(results: Sequence[Term], others: Mapping[Term, Term]) -> tuple[Term, ...]:
    return rewritten(results, lambda old, new: others.get(old, new))


def parameters_in(results: Iterable[Term]) -> set[str]:
    return {x.value for x in in_order(results) if x.operation == "parameter"}


def is_linear(result: Term, index: int) -> bool:
    """Whether it is a + b y in the field y of this index, by its form."""
    curved: set[Term] = set()
    for x in in_order([result]):
        readers = [n for n, argument in enumerate(x.arguments) if index in argument.fields]
        allowed = {"mul": len(readers) == 1, "truediv": readers == [0], "where": 0 not in readers}
        is_kept = allowed.get(x.operation, x.operation in ("add", "sub", "neg"))
        if readers and not (is_kept and curved.isdisjoint(x.arguments)):
            curved.add(x)
    return result not in curved


def values_of(order: Sequence[Term], state: Any, params: Params, xp: Any = np) -> dict[Term, Any]:
    """Of terms that are `in_order`, by `xp`, which is numpy or jax.numpy."""
    known: dict[Term, Any] = {}
    for x in order:
        if x.arguments:
            known[x] = _apply(xp, x.operation, [known[y] for y in x.arguments], x.value)
        elif x.operation == "field":
            known[x] = state[x.value]
        else:
            known[x] = x.value if x.is_number else params[x.value]
    return known


def evaluate(result: Term, state: Any, params: Params, xp: Any = np) -> Any:
    return values_of(in_order([result]), state, params, xp)[result]


@dataclass(frozen=True)
class Rates:
    """A `Model`'s rates, with one term a field."""

    terms: tuple[Term, ...] = field(repr=False)

    def __call__(self, state: Sequence[Any], params: Params) -> tuple[Any, ...]:
        return self.of(range(len(self.terms)), state, params)

    def of(self, indices: Iterable[int], state: Sequence[Any], params: Params) -> tuple[Any, ...]:
        wanted = [self.terms[index] for index in indices]
        known = values_of(in_order(wanted), state, params, jnp)
        return tuple(known[x] if x.fields else known[x] + jnp.zeros_like(state[0]) for x in wanted)


def some_rates(
    rates: Any, indices: Sequence[int], state: Sequence[Any], params: Params
) -> tuple[Any, ...]:
    """Those of a few fields. Tracing all of a large model's, once for each field, takes long."""
    if isinstance(rates, Rates):
        return rates.of(indices, state, params)
    every = rates(state, params)
    return tuple(every[index] for index in indices)


@dataclass(frozen=True)
class Equations:
    """What a model file says, in ms and mV. The first field is the voltage."""

    initial: Mapping[str, float]
    constants: Mapping[str, float]
    rates: tuple[Term, ...]

    def with_fixed(self, names: Iterable[str]) -> "Equations":
        """These constants become numbers, and any that nothing reads are dropped."""
        fixed = {leaf("parameter", name): leaf("number", self.constants[name]) for name in names}
        read = parameters_in(rates := substituted(self.rates, fixed))
        constants = {name: value for name, value in self.constants.items() if name in read}
        return Equations(self.initial, constants, rates)
