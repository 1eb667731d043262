"""What the benchmarks share."""

import json
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hpcfit import Simulation, get_model
from hpcfit.geometry.patterns import starting_pattern

MODEL = get_model("aliev-panfilov")
PARAMS = MODEL.complete({"D": 0.0011, "k": 9.0, "a": 0.12, "eps0": 0.01, "mu1": 0.16, "mu2": 0.2})


def seconds(function: Callable[[], Any], budget: float = 3.0) -> float:
    """The median of at least three calls, after one that compiles."""
    jax.block_until_ready(function())
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def spiral_state(simulation: Simulation, parameters: Any, dt: float, frames: int) -> jax.Array:
    shape = simulation.geometry.shape
    excited, refractory = starting_pattern("spiral", shape, np.random.default_rng(0))
    state = simulation.state_from(0.95 * excited, refractory, parameters)
    return simulation.run(state, parameters, dt=dt * frames, frames=1)[0]


def in_fresh_process(script: str, *arguments: object) -> dict[str, Any]:
    """The JSON that a script prints last; its peak memory is then its own."""
    command = [sys.executable, script, *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])
