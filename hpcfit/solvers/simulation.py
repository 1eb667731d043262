"""A model in a tissue, advanced from one frame to the next."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.models.model import Model, Params
from hpcfit.solvers.solver import Solver
from hpcfit.tissue.stimulus import Stimulus
from hpcfit.tissue.tissue import Tissue

# Time step x fastest decay rate. Runge-Kutta is unstable beyond 2.78.
COARSE = 2.6
FINE = 1.1


def common_steps(needed: float) -> int:
    """Rounded up to one of four values an octave, as each count compiles its own gradient."""
    rung = 2 ** max(0, math.floor(math.log2(needed)) - 2)
    return math.ceil(needed / rung) * rung


class Simulation(eqx.Module):
    """Stimuli count time from frame 0."""

    model: Model = eqx.field(static=True)
    tissue: Tissue
    solver: Solver
    dt: float = eqx.field(static=True)
    stimuli: tuple[Stimulus, ...] = ()

    def steps_for(self, params: Params, resolution: float = FINE) -> int:
        """Time steps a frame, for concrete parameters."""
        reaction = self.model.stiffness(params)
        fastest = reaction + params["D"] * self.tissue.spectral_radius
        # Where a front spans many cells, the grid's fastest modes need only stay stable.
        relevant = min(fastest, 2.5 * reaction)
        return max(1, math.ceil(self.dt * max(fastest / COARSE, relevant / resolution)))

    def advance(
        self, state: Array, params: Params, frame: Array | int, steps: Array | int
    ) -> Array:
        """The state at `frame` + 1. With no steps it is returned as it is."""
        step = self.dt / jnp.maximum(steps, 1)

        def flow(state: Array, steps: Array | int) -> Array:
            return self.solver.flow(self.model, self.tissue, state, params, step, steps)

        if not self.stimuli:
            return flow(state, steps)
        begin = frame * self.dt

        def inject(state: Array, time: Array) -> Array:
            charge = sum(s.time_on(time, time + step / 2) * s.current for s in self.stimuli)
            return state.at[0].add(charge)

        def stimulated_step(index: Array, state: Array) -> Array:
            # Strang splitting keeps stimuli out of every solver, at second order while one acts.
            time = begin + index * step
            return inject(flow(inject(state, time), 1), time + step / 2)

        return jax.lax.cond(
            sum(s.time_on(begin, begin + self.dt) for s in self.stimuli) > 0,
            lambda: jax.lax.fori_loop(0, steps, stimulated_step, state),
            lambda: flow(state, steps),
        )

    def state_from(self, v: Array, refractory: Array | float, params: Params) -> Array:
        """The hidden fields lie this fraction of the way from rest to their refractory values."""
        hidden = (
            f.rest + refractory * (f.refractory(params) - f.rest) for f in self.model.fields[1:]
        )
        return jnp.stack([v, *(jnp.broadcast_to(values, v.shape) for values in hidden)])
