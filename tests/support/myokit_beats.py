"""A model file's action potentials, by Myokit's own reading of its equations and SciPy's LSODA.

Nothing here is hpcfit's.
"""

import itertools
import math
from pathlib import Path
from types import SimpleNamespace

import myokit
import myokit.formats
import myokit.lib.guess
import numpy as np
from scipy.integrate import solve_ivp


def voltages(path: Path, times: np.ndarray, pulses: list[tuple[float, float, float]]) -> np.ndarray:
    """In mV, at times in ms. A pulse is its start, its duration and its rate in mV/ms."""
    is_cellml = path.suffix == ".cellml"
    model = myokit.formats.importer("cellml").model(path) if is_cellml else myokit.load_model(path)
    potential = myokit.lib.guess.membrane_potential(model)
    ms, mv = _size(model.time(), myokit.units.ms), _size(potential, myokit.units.mV)
    if (stimulus := myokit.lib.guess.stimulus_current(model)) is not None:
        stimulus.set_binding(None)
        stimulus.set_rhs(0)
    rates, voltage = _rates(model), potential.index()
    unit = np.arange(model.count_states()) == voltage
    edges = sorted(
        {0, times[-1], *(x for start, length, _ in pulses for x in (start, start + length))}
    )
    state, found = np.array(model.initial_values(as_floats=True)), np.empty(len(times))
    for begin, end in itertools.pairwise(edges):
        current = sum(rate for start, length, rate in pulses if start <= begin < start + length)
        solution = solve_ivp(
            lambda _, y, current=current: np.array(rates(y)) / ms + unit * current / mv,
            (begin, end),
            state,
            "LSODA",
            rtol=1e-8,
            atol=1e-8 * np.clip(np.abs(state), 1e-9, 1),
            dense_output=True,
        )
        within, state = (begin <= times) & (times <= end), solution.y[:, -1]
        found[within] = mv * solution.sol(times[within])[voltage]
    return found


def duration_and_peak(times: np.ndarray, v: np.ndarray) -> tuple[float, float]:
    """APD90 of the one beat in this trace."""
    level = v[0] + 0.1 * (v.max() - v[0])
    first, last = np.argmax(v > level), v.argmax() + np.argmax(v[v.argmax() :] < level)
    up = np.interp(level, v[first - 1 : first + 1], times[first - 1 : first + 1])
    return np.interp(-level, -v[last - 1 : last + 1], times[last - 1 : last + 1]) - up, v.max()


def _size(variable: myokit.Variable, unit: myokit.Unit) -> float:
    return float(myokit.Unit.conversion_factor(variable.unit() or unit, unit))


def _rates(model: myokit.Model):
    writer = myokit.python_writer()
    writer.set_lhs_function(lambda x: "d_" * x.is_derivative() + x.var().qname().replace(".", "_"))
    states = list(model.states())
    lines = [", ".join(writer.ex(myokit.Name(x)) for x in states) + ", = y"]
    for equations in model.solvable_order().values():
        lines += [writer.eq(equation) for equation in equations]
    lines.append(f"return [{', '.join(writer.ex(x.lhs()) for x in states)}]")
    scope = {"math": SimpleNamespace(**vars(math) | {"exp": lambda x: math.exp(min(x, 700))})}
    exec("def rates(y):\n " + "\n ".join(lines), scope)
    return scope["rates"]
