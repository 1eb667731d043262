"""Bridges the voltages at which a rate is 0 / 0, such as V = -47 in (V + 47) / (1 - exp(-V - 47)).

Close to one, rounding ruins the rate and its derivative. So the smallest term that has a limit
there is replaced by a straight line, over a narrow range of voltages.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcfit.models.equations import (
    Equations,
    Term,
    evaluate,
    in_order,
    leaf,
    parameters_in,
    rewritten,
    substituted,
    term,
    values_of,
)

VOLTAGE = leaf("field", 0)
SEARCHED = np.arange(-150, 120, 0.1) + 0.0137  # mV, off the round numbers where zeros lie
HALF_WIDTH = 0.25  # mV; a line's error there, and that of float32 beside it, are both about 1e-5
APPROACH = np.array([-1e-3, -1e-5, 1e-5, 1e-3])  # mV


def bridged(equations: Equations) -> Equations:
    """A constant that would move such a voltage becomes a number."""
    with np.errstate(all="ignore"):
        moving = {name for zero in _zeros(equations) for name in _movers(equations, *zero)}
        equations = equations.with_fixed(moving)
        rates = equations.rates
        for root in sorted({round(root, 7) for _, root in _zeros(equations)}):
            rates = _bridged_at(root, rates, equations)
    return Equations(equations.initial, equations.constants, rates)


def _zeros(equations: Equations) -> Iterator[tuple[Term, float]]:
    """Each factor of a divisor that depends on the voltage alone, with where it is zero."""
    from scipy.optimize import brentq  # which would slow every start

    divisors = (x.arguments[1] for x in in_order(equations.rates) if x.operation == "truediv")
    for factor in dict.fromkeys(x for divisor in divisors for x in _factors(divisor)):

        def at(voltage: np.ndarray | float, factor: Term = factor) -> np.ndarray:
            return evaluate(factor, [np.float64(voltage)], equations.constants)

        values = at(SEARCHED)
        for index in np.flatnonzero(np.sign(values[:-1]) * np.sign(values[1:]) < 0)[:4]:
            root = brentq(at, SEARCHED[index], SEARCHED[index + 1], xtol=1e-13, disp=False)
            if abs(at(root)) < 1e-6 * abs(at(root + 1)):  # and not a jump or a pole
                yield factor, root


def _factors(divisor: Term) -> Iterator[Term]:
    pending, seen = [divisor], set()
    while pending:
        if (x := pending.pop()) in seen or 0 not in x.fields:
            continue
        seen.add(x)
        if x.operation in ("mul", "neg", "power", "truediv"):
            pending += x.arguments[: 1 if x.operation == "truediv" else None]
        elif x.fields == {0}:
            yield x


def _movers(equations: Equations, factor: Term, root: float) -> Iterator[str]:
    for name in parameters_in([factor]):
        changed = {**equations.constants, name: 1.1 * equations.constants[name] + 1e-3}
        there, beside = evaluate(factor, [root + np.arange(2.0)], changed)
        if not abs(there) < 1e-6 * abs(beside):
            yield name


def _bridged_at(root: float, rates: Sequence[Term], equations: Equations) -> tuple[Term, ...]:
    # A gate or a constant that happens to be zero would hide a pole.
    state = [root + APPROACH, *(x or 0.01 for x in list(equations.initial.values())[1:])]
    constants = {name: np.float64(value or 0.01) for name, value in equations.constants.items()}
    order = in_order(rates)
    values = values_of(order, state, constants)
    unbounded: set[Term] = set()
    closing: set[Term] = set()
    for x in (x for x in order if 0 in x.fields):
        divides_by_zero = x.operation == "truediv" and _vanishes(values[x.arguments[1]])
        if divides_by_zero or not unbounded.isdisjoint(x.arguments):
            (closing if _has_limit(values[x]) else unbounded).add(x)
    return rewritten(rates, lambda old, new: _line(new, root) if old in closing else new)


def _vanishes(values: np.ndarray) -> bool:
    return bool(np.ndim(values) and np.abs(values[1:3]).max() < 0.1 * np.abs(values[::3]).min())


def _has_limit(values: np.ndarray) -> bool:
    if values.dtype == bool:
        return False
    return bool(np.ptp(values) < 0.01 * np.abs(values).max() or _vanishes(values))


def _line(exact: Term, root: float) -> Term:
    is_near = term("lt", term("abs", offset := term("sub", VOLTAGE, root)), HALF_WIDTH)
    voltages = (
        leaf("number", root - HALF_WIDTH),
        leaf("number", root + HALF_WIDTH),
        term("where", is_near, root + HALF_WIDTH, VOLTAGE),
    )
    low, high, away = (substituted([exact], {VOLTAGE: voltage})[0] for voltage in voltages)
    slope = term("mul", term("sub", high, low), 0.5 / HALF_WIDTH)
    middle = term("mul", term("add", high, low), 0.5)
    return term("where", is_near, term("add", middle, term("mul", slope, offset)), away)
