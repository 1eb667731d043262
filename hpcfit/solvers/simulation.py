"""A model in a tissue, advanced from one frame to the next."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.models.model import Model, Params
from hpcfit.solvers.checkpointed import checkpointed_loop
from hpcfit.solvers.solver import Solver
from hpcfit.tissue.drives import Drive
from hpcfit.tissue.stimulus import Stimulus
from hpcfit.tissue.tissue import COUPLING, Tissue

# Time step x fastest decay rate. Runge-Kutta is unstable beyond 2.78.
COARSE = 2.6
FINE = 1.1
SLOW_PULSE = 2.5  # frames; a drive that lasts this long need not interrupt them


def common_steps(needed: float) -> int:
    """Rounded up to one of four values an octave, as each count compiles its own gradient."""
    rung = 2 ** max(0, math.floor(math.log2(needed)) - 2)
    return math.ceil(needed / rung) * rung


class Simulation(eqx.Module):
    """Stimuli and the drive count time from frame 0.

    `maps` holds, for each parameter that varies in space, the logarithm of its local factor.
    """

    model: Model = eqx.field(static=True)
    tissue: Tissue
    solver: Solver
    dt: float = eqx.field(static=True)
    stimuli: tuple[Stimulus, ...] = ()
    drive: Drive | None = None
    maps: dict[str, Array] = eqx.field(default_factory=dict)

    def steps_for(self, params: Params, resolution: float = FINE) -> int:
        """Time steps a frame, for concrete parameters."""
        reaction = self.model.stiffness(params)
        fastest = self.solver.fastest_rate(reaction, self.tissue.fastest_diffusion(params))
        # Where a front spans many cells, the grid's fastest modes need only stay stable.
        relevant = min(fastest, 2.5 * reaction)
        return max(1, math.ceil(self.dt * max(fastest / COARSE, relevant / resolution)))

    def resolved(self, params: Params) -> Params:
        """With the maps applied. A long run should do this once, and not leave it to each frame."""
        if COUPLING in params or "mapped" in params:
            return params
        local = {name: params[name] * jnp.exp(values) for name, values in self.maps.items()}
        return self.tissue.resolved({**params, **local, "mapped": 1.0} if local else params)

    def rates(self, state: Array, params: Params) -> Array:
        """How fast each field changes, without stimuli."""
        params = self.resolved(params)
        rates = jnp.stack(self.model.rates(tuple(state), params))
        return rates.at[0].add(self.tissue.diffusion(state[0], params))

    def advance(
        self, state: Array, params: Params, frame: Array | int, steps: Array | int
    ) -> Array:
        """The state at `frame` + 1. With no steps it is returned as it is."""
        step, params = self.dt / jnp.maximum(steps, 1), self.resolved(params)

        def flow(state: Array, steps: Array | int) -> Array:
            return self.solver.flow(self.model, self.tissue, state, params, step, steps)

        if not self.stimuli and not self.drive:
            return flow(state, steps)
        begin = frame * self.dt

        def inject(state: Array, time: Array) -> Array:
            charge = sum(s.time_on(time, time + step / 2) * s.current for s in self.stimuli)
            v = state[0] + charge
            return state.at[0].set(
                self.drive.excite(v, params, time, time + step / 2) if self.drive else v
            )

        if self.drive and not self.stimuli and self.drive.duration >= SLOW_PULSE * self.dt:
            drive, middle = self.drive, jnp.asarray(begin + self.dt / 2)
            state = flow(state.at[0].set(drive.excite(state[0], params, begin, middle)), steps)
            return state.at[0].set(drive.excite(state[0], params, middle, begin + self.dt))

        def stimulated_step(index: Array, state: Array) -> Array:
            # Strang splitting keeps stimuli out of every solver, at second order while one acts.
            time = begin + index * step
            one = 1 if isinstance(steps, int) else jnp.ones_like(steps)  # traced, if they are
            return inject(flow(inject(state, time), one), time + step / 2)

        stimulated = sum(s.time_on(begin, begin + self.dt) for s in self.stimuli) > 0
        return jax.lax.cond(
            stimulated | self.drive.may_act(begin, begin + self.dt) if self.drive else stimulated,
            lambda: jax.lax.fori_loop(0, steps, stimulated_step, state),
            lambda: flow(state, steps),
        )

    def led_in(self, rest: Array, params: Params, steps: Array | int) -> Array:
        """The state at frame 0 that the drive brings about, from this one before its lead-in."""
        assert self.drive
        params, frames = self.resolved(params), self.drive.lead_in
        return checkpointed_loop(
            lambda y, index: self.advance(y, params, index - frames, steps), rest, frames
        )

    def state_from(self, v: Array, refractory: Array | float, params: Params) -> Array:
        """The hidden fields lie this fraction of the way from rest to their refractory values."""
        hidden = (
            f.rest + refractory * (f.refractory(params) - f.rest) for f in self.model.fields[1:]
        )
        return jnp.stack([v, *(jnp.broadcast_to(values, v.shape) for values in hidden)])
