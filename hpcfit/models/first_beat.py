"""One action potential of a model file's cell, from which its scales and its time step follow."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcfit.errors import InputError
from hpcfit.models.equations import Equations, in_order, values_of

KICKS = (30.0, 45.0, 60.0, 0.0)  # mV, added to the initial voltage until the cell fires
LEAST_RISE = 15.0  # mV, that the cell must then add itself
LATEST_RISE, LONGEST = 2e3, 2e4  # ms
MOST_STEPS = 5000
TOLERANCE = 1e-4


@dataclass(frozen=True)
class Beat:
    """From the kick to 90% repolarisation. Arrays are (field, time); a `decay` is -df_i/dy_i."""

    times: np.ndarray
    states: np.ndarray
    rates: np.ndarray
    decay: np.ndarray
    rest: float

    @property
    def height(self) -> float:
        return float(self.states[0].max() - self.rest)

    def state_at(self, repolarised: float) -> np.ndarray:
        level = self.rest + (1 - repolarised) * self.height
        return self.states[:, np.flatnonzero(self.states[0] >= level)[-1]]


def first_beat(equations: Equations) -> Beat:
    order, initial = in_order(equations.rates), np.array(list(equations.initial.values()))
    constants = {name: np.float64(value) for name, value in equations.constants.items()}

    def rates(state: np.ndarray) -> np.ndarray:
        known = values_of(order, state, constants)
        return np.stack(np.broadcast_arrays(*(known[x] for x in equations.rates)))

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for name, rate in zip(equations.initial, rates(initial), strict=True):
            if not np.isfinite(rate):
                raise InputError(f"the rate of '{name}' is {rate} in the initial state")
        for kick in KICKS:
            if found := _fired(rates, initial, kick):
                times, states = found
                decay = -np.einsum("iit->it", _jacobian(rates, states))
                return Beat(times, states, rates(states), np.nan_to_num(decay), initial[0])
    raise InputError(
        f"from its initial voltage of {initial[0]:.4g} mV, the cell does not fire and recover; "
        "check its units and its initial state"
    )


def _fired(
    rates: Callable[[np.ndarray], np.ndarray], initial: np.ndarray, kick: float
) -> tuple[np.ndarray, np.ndarray] | None:
    from scipy.integrate import LSODA  # which would slow every start

    rest, start = initial[0], initial + kick * (np.arange(len(initial)) == 0)
    solver = LSODA(
        lambda _, y: rates(y),
        0,
        start,
        LONGEST,
        rtol=TOLERANCE,
        atol=TOLERANCE * np.clip(np.abs(initial), 1e-9, 1),
        jac=lambda _, y: _jacobian(rates, y),
    )
    times, states, peak = [0.0], [start], start[0]
    while solver.status == "running" and len(times) < MOST_STEPS and np.isfinite(solver.y).all():
        solver.step()
        times.append(solver.t)
        states.append(solver.y.copy())
        voltage, peak = solver.y[0], max(peak, solver.y[0])
        has_fired = peak > max(start[0], rest + KICKS[0]) + LEAST_RISE
        if has_fired and voltage < rest + 0.1 * (peak - rest):
            return np.array(times), np.array(states).T
        if not has_fired and (solver.t > LATEST_RISE or voltage < rest + kick / 4 < start[0]):
            return None
    return None


def _jacobian(rates: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    """(rate, field, ...), by forward differences that are all evaluated at once."""
    changes = 1e-6 * np.abs(states) + 1e-12
    moved = np.eye(len(states), len(states) + 1).reshape(len(states), -1, *[1] * (states.ndim - 1))
    found = rates(states[:, None] + moved * changes[:, None])
    return (found[:, :-1] - found[:, -1:]) / changes
