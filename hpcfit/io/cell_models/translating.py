"""From Myokit's model to our equations: in ms and mV, and without the model's own stimulus."""

import collections
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.io.cell_models.parsing import MAX_DEPTH, TOO_DEEP, import_myokit
from hpcfit.models.equations import (
    Equations,
    Term,
    evaluate,
    in_order,
    leaf,
    parameters_in,
    power,
    substituted,
    term,
)

TIME = leaf("parameter", "the time")
MOMENTS = np.array([0, 137.3, 291.7, 463.1, 779.9])  # ms
MAX_FIELDS = 200
MAX_TERMS = 20_000
OPERATIONS = {
    **dict(Plus="add", Minus="sub", Multiply="mul", Divide="truediv", PrefixMinus="neg"),
    **dict(Less="lt", LessEqual="le", More="gt", MoreEqual="ge", Equal="eq", NotEqual="ne"),
    **dict(And="logical_and", Or="logical_or", Not="logical_not"),
    **dict(ASin="arcsin", ACos="arccos", ATan="arctan"),
    **{name: name.lower() for name in ("Exp", "Sqrt", "Abs", "Floor", "Ceil", "Sin", "Cos", "Tan")},
}
# Names that hpcfit has for something else, in results or among a fit's parameters.
TAKEN = re.compile(
    "v|D|D_ani|fibre_angle|latency|tension|time|[xyz]|xyz|mask|point|position|volume|transmural|"
    "fibre|surface|analysis|domain|parameters?|member|record"
)


def equations_of(model: Any) -> Equations:
    from myokit.lib import guess

    states = list(model.states())
    if len(states) > MAX_FIELDS:
        raise InputError(f"its {len(states)} variables are past the limit of {MAX_FIELDS}")
    if (voltage := guess.membrane_potential(model)) is None:
        raise InputError("it has no membrane potential; name that variable membrane.V")
    translator = _Translator(model, _stimulus(model))
    rates = [translator.term_of(state.rhs()) for state in states]
    if len(in_order(rates)) > MAX_TERMS:
        raise InputError(f"its equations are past the limit of {MAX_TERMS:,} operations")
    initial = model.initial_values(as_floats=True)
    first, offset, scale = _in_millivolts(voltage, translator, initial)
    rates = _between_pulses(rates, first, translator, initial, _size(model.time(), "ms"))

    order = [first, *(index for index in range(len(states)) if index != first)]
    read = parameters_in(rates)
    constants = [x for x in translator.constants if x.qname() in read]
    names = _names([*(states[index] for index in order[1:]), *constants])
    changes = {leaf("field", old): leaf("field", new) for new, old in enumerate(order)}
    changes[leaf("field", first)] = term("mul", term("sub", leaf("field", 0), offset), 1 / scale)
    changes |= {leaf("parameter", x.qname()): leaf("parameter", names[x]) for x in constants}
    rates[first], per_ms = term("mul", rates[first], scale), 1 / _size(model.time(), "ms")
    return Equations(
        {"v": offset + scale * initial[first]} | {names[states[i]]: initial[i] for i in order[1:]},
        {names[x]: translator.constants[x] for x in constants},
        substituted([term("mul", rates[index], per_ms) for index in order], changes),
    )


class _Translator:
    """The stimulus and whatever a simulator would supply are 0."""

    def __init__(self, model: Any, stimulus: Any) -> None:
        self.constants: dict[Any, float] = {}
        self.known = {state.qname(): leaf("field", i) for i, state in enumerate(model.states())}
        self.known[model.time().qname()] = TIME
        silent = [stimulus, *map(model.binding, ("pace", "diffusion_current"))]
        self.known |= {x.qname(): leaf("number", 0.0) for x in silent if x is not None}

    def of_variable(self, variable: Any) -> Term:
        if (name := variable.qname()) not in self.known:
            found = self.term_of(variable.rhs())
            if found.is_number and variable.rhs().is_literal():
                self.constants[variable], found = found.value, leaf("parameter", name)
            self.known[name] = found
        return self.known[name]

    def term_of(self, expression: Any, depth: int = 0) -> Term:
        kind = type(expression).__name__
        if depth > MAX_DEPTH:
            raise InputError(TOO_DEEP)
        if kind == "Number":
            return leaf("number", float(expression.eval()))
        if kind == "Name":
            return self.of_variable(expression.var())
        if kind == "Derivative":
            return self.term_of(expression.var().rhs())
        x = [self.term_of(operand, depth + 1) for operand in expression]
        if kind in OPERATIONS:
            return term(OPERATIONS[kind], *x)
        if kind in ("If", "Piecewise"):
            while len(x) > 1:
                x[-3:] = [term("where", *x[-3:])]
        if kind in ("If", "Piecewise", "PrefixPlus"):
            return x[0]
        if kind == "Power":  # a whole exponent allows a negative base, and so stays as it is
            values = {leaf("parameter", c.qname()): v for c, v in self.constants.items()}
            fixed = substituted(x[1:], {p: leaf("number", v) for p, v in values.items()})[0]
            return power(x[0], fixed if fixed.is_number and fixed.value.is_integer() else x[1])
        if kind in ("Log", "Log10"):
            base = x[1] if len(x) > 1 else 10 if kind == "Log10" else math.e
            return term("truediv", term("log", x[0]), term("log", base))
        if kind in ("Quotient", "Remainder"):
            whole = term("floor", term("truediv", *x))
            return whole if kind == "Quotient" else term("sub", x[0], term("mul", whole, x[1]))
        raise InputError(f"it uses the operation '{kind}', which hpcfit does not have")


def _stimulus(model: Any) -> Any:
    """Myokit's guess may be anything that depends on the time, such as a drug's share."""
    from myokit.lib import guess

    found = guess.stimulus_current(model)
    names = () if found is None else (found.name(), found.label(), found.meta.get("oxmeta"))
    return found if any("st" in (name or "").lower() for name in names) else None


def _between_pulses(
    rates: list[Term], voltage: int, translator: _Translator, initial: list[float], ms: float
) -> list[Term]:
    """With the time held at a moment when no stimulus under another name is on."""
    constants = {x.qname(): value for x, value in translator.constants.items()}
    with np.errstate(all="ignore"):
        slopes = evaluate(rates[voltage], np.array(initial), constants | {TIME.value: MOMENTS / ms})
    moment = MOMENTS[np.argmax(slopes == np.median(slopes))]
    return list(substituted(rates, {TIME: leaf("number", float(moment / ms))}))


def _in_millivolts(
    voltage: Any, translator: _Translator, initial: list[float]
) -> tuple[int, float, float]:
    """The index of the state y, and the offset and scale in V = offset + scale y."""
    potential, size = translator.of_variable(voltage), _size(voltage, "mV")
    constants = {x.qname(): value for x, value in translator.constants.items()}
    if len(potential.fields) == 1:
        at = [size * float(evaluate(potential, [y] * len(initial), constants)) for y in (0, 1, 2)]
        if at[1] != at[0] and math.isclose(at[2] - at[1], at[1] - at[0]):
            return min(potential.fields), at[0], at[1] - at[0]
    raise InputError(
        f"its membrane potential, {voltage.qname()}, has no differential equation of its own"
    )


def _size(variable: Any, wanted: str) -> float:
    """Of the variable's unit, in the wanted one, which it is taken to have if it declares none."""
    myokit = import_myokit()
    if (unit := variable.unit()) in (None, myokit.units.dimensionless):
        return 1.0
    try:
        return float(myokit.Unit.conversion_factor(unit, myokit.parse_unit(wanted)))
    except myokit.IncompatibleUnitError:
        raise InputError(
            f"{variable.qname()} is in {unit}, which cannot be converted to {wanted}"
        ) from None


def _names(variables: Iterable[Any]) -> dict[Any, str]:
    """Each one's own name if no other has it, and else its component's too."""
    variables = list(variables)
    counts = collections.Counter(x.name() for x in variables)
    names: dict[Any, str] = {}
    for x in variables:
        name = x.name()
        if counts[name] > 1 or TAKEN.fullmatch(name):
            name = x.qname().replace(".", "_")
        while name in names.values() or name.endswith(("_history", "_last", "_map")):
            name += "_"
        names[x] = name
    return names
