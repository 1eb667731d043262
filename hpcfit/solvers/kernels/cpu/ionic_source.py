"""The `Kinetics` struct of a model file's kernels, whose rates are too large to copy into loops."""

import functools
import re
from collections.abc import Sequence

from hpcfit.models.ionic import IonicModel
from hpcfit.solvers.kernels.codegen import TRANSCENDENTAL, GridTranslator, Translator, Value

COSTLY = (*TRANSCENDENTAL, "vsqrt(", "1.f /")
VOLTAGE = "y[0]"


@functools.cache
def ionic_source(model: IonicModel, adjoint: bool, is_tabulated: bool) -> str:
    """If it `is_tabulated`, `rates` reads the costly terms of the voltage alone from a table."""
    translator = GridTranslator(model)
    results = translator.rates()
    known = _of_the_voltage(translator, results) if is_tabulated else []
    methods = [
        f"static constexpr float BEAT_HEIGHT = {float(model.height)};",
        *translator.transcendentals("APART", known),
        # The terms that are left form long chains, which the processor overlaps for several cells.
        "template <int CELLS, class Cell, class Known>",
        "APART void rates(const Cell* y, const Known* known, Cell* __restrict k) const {",
        *_side_by_side(translator, results, known),
        "}",
        *translator.pull_back("APART", adjoint),
    ]
    return translator.struct(methods, len(known))


def _of_the_voltage(translator: Translator, results: Sequence[Value]) -> list[str]:
    """The last of the costly expressions that read no other field, on the way to `results`."""
    mixed, costly = set[str](), set[str]()
    for expression, value in translator.body.items():
        if any(x in mixed or (x.startswith("y[") and x != VOLTAGE) for x in value.operands):
            mixed.add(value.text)
        elif expression.startswith(COSTLY) or not costly.isdisjoint(value.operands):
            costly.add(value.text)
    numbers = (x for x, value in translator.body.items() if value.kind == "Vec")
    ends = {x for x in numbers if translator.body[x].text in costly}
    return [x for x in _needed(translator, results, ends) if x in ends]


def _needed(translator: Translator, results: Sequence[Value], given: set[str]) -> list[str]:
    """In order, the expressions behind `results`, back to those that are `given`."""
    names = {value.text for value in results}
    for expression, value in reversed(translator.body.items()):
        if value.text in names and expression not in given:
            names.update(value.operands)
    return [expression for expression, value in translator.body.items() if value.text in names]


def _side_by_side(translator: Translator, results: Sequence[Value], known: list[str]) -> list[str]:
    def for_each_cell(statement: str) -> str:
        statement = re.sub(r"\b([yk])\[", r"\1[i].field[", statement)
        return "for (int i = 0; i < CELLS; ++i) " + re.sub(r"\bt\d+", r"\g<0>[i]", statement)

    read, lines = {x: f"known[i][{column}]" for column, x in enumerate(known)}, []
    for expression in _needed(translator, results, set(known)):
        value = translator.body[expression]
        assignment = for_each_cell(f"{value.text} = {read.get(expression, expression)};")
        lines.append(f"{value.kind} {value.text}[CELLS]; {assignment}")
    return lines + [for_each_cell(f"k[{n}] = {value.text};") for n, value in enumerate(results)]
