"""The diffusion prior and the perceptual loss, as a fit uses them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.estimation.problem import Problem
from hpcfit.estimation.state import SKIPPED, FitState, Progress
from hpcfit.models.model import Params
from hpcfit.priors.scaling import prior_state
from hpcfit.recordings.filters import filled_from_nearest


def projected(problem: Problem, image: np.ndarray, params: Params, *keys: int) -> np.ndarray:
    """The prior's state for this voltage, whose NaN are filled in first."""
    assert problem.prior
    known, key = np.isfinite(image), jax.random.key(problem.seed)
    for number in keys:
        key = jax.random.fold_in(key, number)
    filled = filled_from_nearest(image, known) if known.any() else np.zeros_like(image)
    return np.asarray(prior_state(problem.prior, jnp.asarray(filled), problem.band, params, key))


def project_members(problem: Problem, state: FitState, y: Array, horizon: int) -> Array:
    """Each active member's (v, r), from its own voltage."""
    layout, members = problem.whole.layout, state.members
    states, space = layout.gather(y), problem.spaces[state.choices.model]
    for member in members.active:
        params = space.params(members.logs[member])
        states[member] = projected(problem, states[member, 0], params, horizon, int(member))
    return layout.scatter(states)


@dataclass(frozen=True)
class PriorStart:
    """Replaces the state that the free run starts from."""

    problem: Problem
    name: str = "draw the state from the prior"
    cost: float = 0.1

    def advance(self, state: FitState) -> Progress:
        problem, members, layout = self.problem, state.members, self.problem.whole.layout
        if not members.active.size:
            return SKIPPED
        params = problem.spaces[state.choices.model].params(members.logs[members.best])
        voltage = layout.gather(state.fields["state"])[0, 0]
        state.fields["state"] = layout.scatter(projected(problem, voltage, params)[None])
        return Progress(1.0)
