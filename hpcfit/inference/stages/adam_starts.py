"""The paper's guesses at the state that its first horizon starts from."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.geometry.perlin import perlin
from hpcfit.geometry.view import Region
from hpcfit.inference.experiment import Data
from hpcfit.inference.problem import Problem
from hpcfit.inference.stages.adam_schedule import AdamSettings
from hpcfit.measurements.recording import Recording
from hpcfit.models.model import Model
from hpcfit.models.parameters import Params


def field_units(model: Model, params: Params) -> np.ndarray:
    """Each field's size at these parameters, relative to its size at the model's defaults."""
    usual = model.complete({})
    ratios = [f.excursion(params) / f.excursion(usual) for f in model.fields[1:]]
    return np.array([1.0, *ratios], np.float32)


def ingredients(problem: Problem, settings: AdamSettings) -> tuple[Array, Array]:
    """What `draw` shares between members: a voltage, and where each cell lies in the noise."""
    data, nudging = problem.experiment.data, problem.experiment.nudging
    if settings.voltage_start == "perlin":
        return data.window(0, 1)[0], _lattice_places(data)
    v = _first_voltage(data, settings.voltage_start == "interpolated")
    return nudging.into_margins(v) if nudging else v, _cell_numbers(data)


def draw(
    shared: Any, _: None, values: Any, model: Model, settings: AdamSettings, seed: int
) -> tuple[Array, None]:
    (v, cells), (member, units) = shared, values
    key = jax.random.fold_in(jax.random.key(seed), member)
    if settings.voltage_start == "perlin":
        return perlin_state(model, v, cells, key, units), None
    return first_state(
        model, v, cells, key, units, settings.hidden_start, settings.start_noise
    ), None


def _first_voltage(data: Data, interpolated: bool) -> Array:
    """The first frame. What was not observed is zero, or interpolated along the first axis."""
    read = _interpolated if interpolated and data.recording.shape else _observed
    return data.layout.place(functools.partial(read, data.recording))


def _observed(recording: Recording, region: Region) -> np.ndarray:
    return np.nan_to_num(recording.read(slice(1), region)[0])


def _interpolated(recording: Recording, region: Region) -> np.ndarray:
    def fill(column: np.ndarray) -> np.ndarray:
        seen = np.flatnonzero(np.isfinite(column))
        return np.interp(depths, seen, column[seen]) if seen.size else np.zeros(len(column))

    depths = np.arange(recording.shape[0])
    columns = recording.read(slice(1), (recording.everywhere[0], *region[1:]))[0]
    filled = np.apply_along_axis(fill, 0, columns) if columns.size else columns
    return filled[region[0]].astype(np.float32)


def _cell_numbers(data: Data) -> Array:
    """Noise that is keyed by these is the same however the tissue is split."""
    shape = data.recording.shape

    def number(region: Region) -> np.ndarray:
        axes = np.ix_(*(np.arange(part.start, part.stop) for part in region))
        strides = (math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return np.asarray(sum(i * n for i, n in zip(axes, strides, strict=True)), np.int32)

    return data.layout.place(number)


def _lattice_places(data: Data) -> Array:
    """Each cell's place, (axis, *space), in the lattice of a Perlin noise four periods across."""
    view = data.recording
    size = max(float(np.ptp(x)) for x in view.positions(view.everywhere))

    def place(region: Region) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*view.positions(region))).astype(np.float32) * 4 / size

    return data.layout.place(place, (len(view.positions(view.everywhere)),))


def perlin_state(model: Model, observed: Array, place: Array, key: Array, units: Array) -> Array:
    """Independent thresholded noise in each field, and the recording's voltage where it has one."""
    usual, keys = model.complete({}), jax.random.split(key, len(model.fields))
    v, *amounts = (1.0 * (perlin(place, each) > 0.1) for each in keys)
    hidden = (
        f.rest + amount * unit * f.excursion(usual)
        for f, amount, unit in zip(model.fields[1:], amounts, units[1:], strict=True)
    )
    return jnp.stack([jnp.where(jnp.isnan(observed), v, observed), *hidden])


def first_state(
    model: Model, v: Array, cells: Array, key: Array, units: Array, kind: str, deviation: float
) -> Array:
    """Each hidden field moves from rest towards refractory, by an amount of this `kind`."""
    normal = jax.vmap(lambda cell: jax.random.normal(jax.random.fold_in(key, cell), dtype=v.dtype))
    noise = deviation * normal(cells.ravel()).reshape(v.shape)
    amounts = {
        "scaled": v * (1 + noise),
        "added": v + noise,
        "zero": jnp.zeros_like(v),
        "one": jnp.ones_like(v),
        "noise": noise,
    }
    usual = model.complete({})
    hidden = (
        jnp.clip(f.rest + np.sign(f.excursion(usual)) * unit * amounts[kind], *f.limits)
        for f, unit in zip(model.fields[1:], units[1:], strict=True)
    )
    return jnp.stack([v, *hidden])
