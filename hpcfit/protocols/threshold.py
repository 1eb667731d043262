"""The weakest current that starts a wave in resting tissue."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.errors import InputError
from hpcfit.forcing.stimulus import Stimulus
from hpcfit.geometry.grid import Grid
from hpcfit.models.ionic import height_of
from hpcfit.models.model import Model
from hpcfit.models.parameters import Params
from hpcfit.solvers.simulation import Simulation, Times, rollout, steps_for

FRAMES = 16  # of one call
CHARGES = (2.0**-8, 0.25, 2.0**6)  # in wave heights: the least, the first and the most to be tried
BISECTIONS = 6
WAIT = 0.05  # of an action potential's duration; a cell that is up after two of these has fired
MOST_WAITS = 12


@jax.jit
def excitations(
    simulation: Simulation, params: Params, state: Array, dt: Array, steps: Array, pulse: Stimulus
) -> tuple[Array, Array]:
    """The state FRAMES later, and v in each of those frames, from 0 at rest to about 1."""
    model, times = simulation.model, Times(dt, FRAMES, steps)
    return rollout(
        simulation,
        params,
        state,
        times,
        forcing=[pulse],
        output=lambda frame: (frame.predicted[0] - model.fields[0].rest) / height_of(model),
        for_gradient=False,
    )


def resting_duration(model: Model, params: Params) -> float:
    """Roughly, of one cell's action potential after a long rest. A map counts as its median."""
    cell = Simulation(model, Grid(()))
    values = {name: float(np.median(params[name])) for name in model.parameter_names}
    state = cell.state_from(model.fields[0].rest + 0.6 * height_of(model), parameters=values)
    with np.errstate(all="ignore"):
        rate = model.fastest_rate({name: np.float64(x) for name, x in values.items()})
        dt, elapsed = float(1 / np.float64(rate)), 0.0
    while 0 < dt < math.inf and (steps := steps_for(cell, values, dt)) < 10**5:
        state, v = excitations(cell, values, state, *_arrays(dt, steps), Stimulus(0.0, -2.0, 1.0))
        if (down := np.flatnonzero(np.asarray(v) < 0.2)).size:
            return elapsed + dt * (down[0] + 1)
        elapsed += dt * FRAMES
        dt = elapsed / FRAMES
    raise InputError(f"with these parameters, a cell of {model.name} has no beat that ends")


def threshold(simulation: Simulation, params: Params, site: np.ndarray, duration: float) -> float:
    """As a rate of change in v, over the cells of this `site`, to about 1%."""
    wait = WAIT * resting_duration(simulation.model, params)
    mask = simulation.geometry.mask
    tissue = np.ones(site.shape, bool) if mask is None else np.asarray(mask)
    rest, unit = simulation.state_from(), height_of(simulation.model) / duration

    def run(state: Array, time: float, current: float, start: float) -> tuple[Array, np.ndarray]:
        pulse = Stimulus(np.float32(current) * site, start, duration)
        timing = _arrays(time / FRAMES, steps_for(simulation, params, time / FRAMES))
        state, v = excitations(simulation, params, state, *timing, pulse)
        return state, np.asarray(v)[:, tissue]

    def excites(charge: float) -> bool:
        state, v = run(rest, duration, charge * unit, 0.0)
        reached, raised = v.max(0) > 0.5, v[-1].max()
        for waits in range(1, MOST_WAITS + 1):
            state, v = run(state, wait, 0.0, -duration - wait)
            reached |= v.max(0) > 0.5
            if reached.all() or (waits > 1 and v[-1].max() > 0.5):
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


def _arrays(dt: float, steps: int) -> tuple[Array, Array]:
    return jnp.asarray(dt, float), jnp.asarray(steps)
