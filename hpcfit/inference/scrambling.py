"""States that agree with the data near where it was observed, and hold random rotors elsewhere."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.geometry.patterns import wave_at
from hpcfit.geometry.perlin import PERIOD, perlin
from hpcfit.geometry.view import Region
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.problem import Problem

NEAR = 0.01  # a blur of an observed plane exceeds this up to about twice its width away


def scrambled(
    problem: Problem, estimate: Estimate, seen: np.ndarray, kept: float, distance: float, seed: int
) -> Array:
    """The estimate's state, as deep as `kept` cells from those `seen`.

    Beyond them it has rotors, about this `distance` apart.
    """
    view, layout = problem.experiment.data.recording, problem.layout

    def place(region: Region) -> np.ndarray:
        return (np.stack(np.broadcast_arrays(*view.positions(region))) / distance).astype("f4")

    places = layout.place(place, (len(view.positions(view.everywhere)),))
    shared = problem.observer(), places, layout.scatter(seen.astype(np.float32))
    values = problem.parameters.vector(estimate.logs), np.uint32(seed % 2**32)
    return layout.run_one(_scrambled, shared, estimate.state, values, width=kept / 2)[0]


def _scrambled(shared: Any, state: Array, values: Any, width: float) -> tuple[Array, None]:
    (observer, places, seen), (vector, seed) = shared, values
    simulation = observer.simulation

    def noise(key: Array) -> Array:
        """Shifted, as all Perlin noise is zero at the corners of its lattice."""
        shift_key, key = jax.random.split(key)
        shift = PERIOD * jax.random.uniform(shift_key, (len(places), *[1] * seen.ndim))
        return perlin(places + shift, key)

    # The phase winds once round each line on which both noises are zero.
    turns = jnp.arctan2(*map(noise, jax.random.split(jax.random.key(seed)))) / (2 * np.pi)
    rotors = simulation.model.state(*wave_at(turns % 1), observer.named(vector))
    is_near = simulation.geometry.smooth(seen, width) > NEAR
    return jnp.where(is_near[None], state, rotors), None
