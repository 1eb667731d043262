"""Recognises a user's model or measurement by what it declares and computes, on any machine."""

import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hpcfit.geometry.grid import Grid
from hpcfit.io.cell_models.reading import named_model
from hpcfit.measurements.measurement import Measurement
from hpcfit.measurements.normalised import Normalised
from hpcfit.models.model import Model
from hpcfit.models.parameters import Parameter
from hpcfit.recipes.candidates import AUTO_MODELS
from hpcfit.service.jobs.given import Given
from hpcfit.service.jobs.job import Job
from hpcfit.service.reading import recording_of

SAMPLES = 4096  # states, which meet a term that acts in a thousandth of their range


def fingerprints(job: Job, given: Given) -> dict[str, str]:
    hashes = {"model": model_fingerprint(given.model)} if given.model else {}
    if given.measurement:
        model = given.model or named_model(
            AUTO_MODELS[0] if job.model.name == "auto" else job.model.name
        )
        axes = len(recording_of(job, given).shape)
        Normalised.of(given.measurement, model, axes)  # names any slip in it
        hashes["measurement"] = _measurement_fingerprint(given.measurement, model, axes)
    return hashes


def model_fingerprint(model: Model) -> str:
    with jax.enable_x64():
        params = _off_their_defaults(model.parameters)
        rates = model.rates(tuple(_states(model, (SAMPLES,))), params)
        return _hash([[field.name for field in model.fields], model.parameters], rates)


def _measurement_fingerprint(measurement: Measurement, model: Model, axes: int) -> str:
    grid = Grid((round(SAMPLES ** (1 / max(axes, 1))),) * axes)
    with jax.enable_x64():
        params = _off_their_defaults([*model.parameters, *measurement.parameters])
        frames = jnp.moveaxis(_states(model, (8, *grid.shape)), 1, 0)
        return _hash(list(measurement.parameters), [measurement.on(grid).predict(frames, params)])


def _scattered(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """From 0 to 1. NumPy promises that this generator's numbers never change."""
    return np.random.RandomState(seed).random_sample(shape)


def _off_their_defaults(parameters: Sequence[Parameter]) -> dict[str, float]:
    """A default of 0 or 1 would hide how a parameter enters."""
    shifts = zip(parameters, 0.1 * _scattered((len(parameters),), 0), strict=True)
    return {p.name: p.default + shift * (p.unit or p.default or 1) for p, shift in shifts}


def _states(model: Model, shape: tuple[int, ...]) -> jax.Array:
    """From a little short of rest to well past excited and refractory."""
    v, *fractions = 1.6 * _scattered((len(model.fields), *shape), 1) - 0.1
    pairs, defaults = zip(model.fields[1:], fractions, strict=True), model.complete({})
    return jnp.array([v, *(f.rest + x * f.excursion(defaults) for f, x in pairs)])


def _hash(declared: Any, computed: Sequence[Any]) -> str:
    """Of one sum for each array, to fewer digits than processors agree on."""
    tamed = (np.arcsinh(np.nan_to_num(np.asarray(values, float))) for values in computed)
    sums = [f"{np.sum(x * (_scattered(x.shape, 2) - 0.5)):.4e}" for x in tamed]
    return hashlib.sha256(f"{declared} {sums}".encode()).hexdigest()
