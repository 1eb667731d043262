"""The diffusion prior and the perceptual loss, as a fit uses them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.problem import ProblemOf
from hpcfit.numerics.filters import filled_from_nearest
from hpcfit.priors.diffusion import Prior
from hpcfit.priors.encoder import Encoder
from hpcfit.priors.scaling import prior_state, resampled


@dataclass(frozen=True, eq=False)
class EncodedDistance:
    """A frozen encoder, and the shape at which it is shown a sheet."""

    encoder: Encoder
    shape: tuple[int, ...]

    def shrunk(self, frames: Array) -> Array:
        return resampled(frames, self.shape)

    def distance(self, first: Array, second: Array) -> Array:
        return self.encoder.distance(first, second)


@dataclass(frozen=True, eq=False)
class Projection:
    """Replaces a state by the prior's for the same voltage, whose bands are `band` cells long."""

    prior: Prior
    problem_of: ProblemOf
    band: float
    seed: int
    horizons: int  # of Adam's, after the first, that start from the prior

    def of_members(self, estimate: Estimate, states: Array, horizon: int) -> Array:
        if horizon > self.horizons:
            return states
        layout = self.problem_of(estimate).layout
        whole = layout.gather(states)
        for member in estimate.members.active.tolist():
            whole[member] = self._state(estimate, member, whole[member, 0], horizon, member)
        return layout.scatter(whole)

    def of_estimate(self, estimate: Estimate) -> None:
        assert estimate.state is not None
        layout = self.problem_of(estimate).layout
        voltage = layout.gather(estimate.state)[0, 0]
        estimate.state = layout.scatter(self._state(estimate, estimate.members.best, voltage)[None])

    def _state(self, estimate: Estimate, member: int, v: np.ndarray, *keys: int) -> np.ndarray:
        params = self.problem_of(estimate).parameters.params(estimate.members.logs[member])
        known, key = np.isfinite(v), jax.random.key(self.seed)
        for number in keys:
            key = jax.random.fold_in(key, number)
        filled = filled_from_nearest(v, known) if known.any() else np.zeros_like(v)
        return np.asarray(prior_state(self.prior, jnp.asarray(filled), self.band, params, key))
