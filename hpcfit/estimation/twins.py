"""Simulated copies of a noisy recording, each with parameters and noise of its own."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.estimation.problem import Problem
from hpcfit.estimation.scene import Scene
from hpcfit.estimation.state import FitState
from hpcfit.recordings.recording import Region


def twin(problem: Problem, state: FitState, logs: np.ndarray, noise: float, number: int) -> Scene:
    """A free run from the fitted state, seen where the recording is. Read it once, in order."""
    scene, layout = problem.whole, problem.whole.layout
    copies, observer = np.zeros(layout.groups, int), problem.observer(state, free=True)
    values = {
        "params": problem.spaces[state.choices.model].vector(logs)[None][copies],
        "steps": state.members.steps[[state.members.best]][copies],
    }
    latest = layout.take(state.fields["state"], copies)

    def window(start: int, stop: int) -> Array:
        nonlocal latest

        def grain(region: Region) -> np.ndarray:
            draws = (np.random.default_rng([problem.seed, number, t]) for t in range(start, stop))
            frames = [rng.standard_normal(layout.shape, np.float32)[region] for rng in draws]
            return np.float32(noise) * np.stack(frames)

        shared = observer, scene.window(start, stop), layout.place(grain, (stop - start,))
        latest, frames = layout.run(_film, shared, latest, values)[0]
        return layout.select(frames, 0)[0]

    return dataclasses.replace(scene, stand_in=window)


def _film(shared: Any, state: Array, values: dict[str, Array]) -> tuple[Any, None]:
    observer, recorded, grain = shared
    simulation = observer.simulation
    params = dict(zip(simulation.model.parameter_names, values["params"], strict=True))
    local = simulation.resolved(params)

    def next_frame(state: Array, index: Array) -> tuple[Array, Array]:
        later = simulation.advance(state, local, 0, values["steps"] * (index > 0))
        return later, observer.seen(later[0], params)

    last, frames = jax.lax.scan(next_frame, state, jnp.arange(len(recorded)))
    return (last, frames + grain + 0 * recorded), None
