"""The weakest current that starts a wave in resting tissue."""

import math

import numpy as np
from jax import Array

from hpcfit.errors import InputError
from hpcfit.forcing.stimulus import Stimulus
from hpcfit.geometry.grid import Grid
from hpcfit.models.ionic import height_of
from hpcfit.models.model import Model
from hpcfit.models.parameters import Params
from hpcfit.protocols.traces import voltages
from hpcfit.solvers.simulation import Simulation, steps_for

FRAMES = 16  # of one call
CHARGES = (2.0**-8, 0.25, 2.0**6)  # in wave heights: the least, the first and the most to be tried
BISECTIONS = 6
WAIT = 0.05  # of an action potential's duration
LASTING = 5  # waits; a response that is too small to spread has drained away by then
MOST_WAITS = 12
ROUNDING = 1e-5  # of a sum of voltages


def resting_duration(model: Model, params: Params) -> float:
    """Roughly, of one cell's action potential after a long rest. A map counts as its median."""
    cell = Simulation(model, Grid(()))
    values = {name: float(np.median(params[name])) for name in model.parameter_names}
    state = cell.state_from(model.fields[0].rest + 0.6 * height_of(model), parameters=values)
    with np.errstate(all="ignore"):
        rate = model.fastest_rate({name: np.float64(x) for name, x in values.items()})
        dt, elapsed = float(1 / np.float64(rate)), 0.0
    while 0 < dt < math.inf and (steps := steps_for(cell, values, dt)) < 10**5:
        state, v = voltages(cell, values, state, dt, steps, (), FRAMES)
        if (down := np.flatnonzero(np.asarray(v) < 0.2)).size:
            return elapsed + dt * (int(down[0]) + 1)
        elapsed += dt * FRAMES
        dt = elapsed / FRAMES
    raise InputError(f"with these parameters, a cell of {model.name} has no beat that ends")


def threshold(
    simulation: Simulation,
    params: Params,
    site: np.ndarray,
    duration: float,
    beat: float | None = None,
) -> float:
    """As a rate of change in v, over the cells of this `site`, to about 1%.

    `beat` is the `resting_duration`, if the caller knows it.
    """
    wait = WAIT * (beat or resting_duration(simulation.model, params))
    mask = simulation.geometry.mask
    tissue = np.ones(site.shape, bool) if mask is None else np.asarray(mask)
    rest, unit = simulation.state_from(), height_of(simulation.model) / duration

    def run(state: Array, time: float, current: float, start: float) -> tuple[Array, np.ndarray]:
        pulse = Stimulus(np.float32(current) * site, start, duration)
        steps = steps_for(simulation, params, time / FRAMES)
        state, v = voltages(simulation, params, state, time / FRAMES, steps, [pulse], FRAMES)
        return state, np.asarray(v)[:, tissue]

    def excites(charge: float) -> bool:
        state, v = run(rest, duration, charge * unit, 0.0)
        reached, raised = v.max(0) > 0.5, v[-1].max()
        is_active = _regenerates(0 * v[0], v, charge * np.sum(site & tissue) / FRAMES)
        for waits in range(1, MOST_WAITS + 1):
            before = v[-1]
            state, v = run(state, wait, 0.0, -duration - wait)
            reached |= v.max(0) > 0.5
            is_active |= _regenerates(before, v, 0.0)
            if is_active and (reached.all() or (waits >= LASTING and v[-1].max() > 0.5)):
                return True
            if not v[-1].max() > 0.3 * min(raised, 0.5):
                break
        return False

    low = high = CHARGES[1]
    while not excites(high):
        if (high := 2 * (low := high)) > CHARGES[2]:
            raise InputError("no current starts a wave there; make it larger, or give an amplitude")
    while low == high > CHARGES[0]:
        high = low if excites(low := low / 2) else high
    for _ in range(BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if excites(middle) else (middle, high)
    return high * unit


def _regenerates(before: np.ndarray, v: np.ndarray, injected: float) -> bool:
    """Whether excited tissue gains more in some frame than was `injected`.

    Diffusion only moves charge about, so a passive membrane never does.
    """
    totals = np.vstack([before, v]).sum(1, dtype=float)
    gains = np.diff(totals) - injected > ROUNDING * np.abs(totals[1:])
    is_excited = (v.max(1) > 0.5) & (np.abs(v).max(1) < 1.5)  # beyond that, steps are unstable
    return bool((gains & is_excited).any())
