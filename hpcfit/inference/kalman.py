"""One frame of a localised, deterministic ensemble Kalman filter (Sakov and Oke, 2008).

    y <- y + K (d - h(y)),    A <- A - K h(A) / 2 + noise,    K = A h(A)^T (h(A) h(A)^T + R)^-1

The estimate y runs beside probes, each with one parameter moved a little, and beside members, whose
anomalies A say how uncertain y is. Probes go through the same gain K, so their differences from y
are the derivatives of the filter's own predictions. States lie half way between two frames, where
one exposure ends and the next begins.

A rough gain does nearly as well as an exact one, so the members may run on a coarser grid than the
estimate.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.inference.localisation import Localisation
from hpcfit.inference.model_error import Noise, plausible
from hpcfit.inference.sheet import Lanes, Sheet
from hpcfit.numerics.materialise import materialise
from hpcfit.numerics.separable import along_both


@dataclass(frozen=True)
class KalmanSettings:
    """The model's error is taken as smooth noise, mostly a local shift of the state.

    Args:
        members: How many.
        finest: The most cells along a pixel's side that they run on.
        localisation: Its radius is also the length over which the noise is smooth.
        first: The members' noise as a pass begins.
        settled: Below this spread the first state is trusted more, in all but its fronts' places.
        added: That of each frame, for a spread of 1.
        doubt: The share of the members' variance at a pixel that is added to its noise's. With
            none, exact data would act far beyond the taper, through chance correlations.
        gross: The error beyond which all the rest goes straight into v. No member holds a wave
            that was lost, or that comes in from outside the view.
        reach: Pixels over which that is spread, between electrodes.
        tether: How far a probe may stray from the estimate, where the gain does not hold it.
        spreads: The least and the largest size of the noise.
        unexpected: An error beyond so many deviations of the noise shows that a wave is astray.
            What lies beyond is added to the size of the members' noise, near there alone.
        astray_width: Pixels over which that is spread.
        most_noise: The largest size that this may give.
        adaptation: How much of a surprise's logarithm the next frame's spread takes on.
    """

    members: int
    finest: int
    localisation: Localisation
    first: Noise
    settled: float
    added: Noise
    doubt: float
    gross: float
    reach: float
    tether: float
    spreads: tuple[float, float]
    unexpected: float
    astray_width: float
    most_noise: float
    adaptation: float


class Ensemble(NamedTuple):
    """The states of the estimate and its probes, those of the members, and their noise's size."""

    runs: Any
    members: Any
    spread: Any


class Sheets(NamedTuple):
    """That of the estimate and its probes, and that of the members."""

    fine: Sheet
    coarse: Sheet


class Innovations(NamedTuple):
    """Of one frame, with a row for the estimate and each probe. Errors are 0 where unobserved.

    `astray` is the mean square, near each pixel, of the errors that its noise cannot explain.
    """

    predicted: Any
    errors: Any
    left: Any
    astray: Any


@functools.partial(jax.jit, static_argnums=0)
def first_members(
    settings: KalmanSettings, sheet: Sheet, lane: Lanes, centre: Array, key: Array, spread: Any
) -> Array:
    first, doubt = settings.first, jnp.minimum(spread / settings.settled, 1)
    noise = first._replace(voltage=doubt * first.voltage, hidden=doubt * first.hidden)
    drawn = noise.drawn(key, settings.members, settings.localisation, sheet, lane, centre)
    return plausible(sheet, lane, centre[None] + drawn, centre)


def assimilate(
    settings: KalmanSettings,
    sheets: Sheets,
    lane: Lanes,
    ensemble: Ensemble,
    predicted: tuple[Array, Array],
    observed: Array,
    precision: Array,
    key: Array,
) -> tuple[Ensemble, Innovations]:
    """Corrects the runs and the members, which `predicted` these pictures, by one frame's data."""
    (runs, members, spread), (pictures, shown) = ensemble, predicted
    local, count, cells = settings.localisation, len(runs), sheets.coarse.cells
    is_seen = jnp.isfinite(observed)
    before = jnp.where(is_seen[None], observed[None] - pictures, 0)
    astray = _astray(settings, before[0], precision, is_seen)
    precision = jnp.where(is_seen, precision, 0)
    is_sound = jnp.abs(shown).max((1, 2), keepdims=True) < 10
    shown = _anomalies(shown, is_sound)
    precision /= 1 + settings.doubt * precision * shown.var(0)
    anomalies = _anomalies(members, is_sound[:, None])
    mixtures = local.mixtures(shown, jnp.concatenate([before, -shown / 2]), precision)
    for_runs, for_members = mixtures[..., :count], mixtures[..., count:]
    answer = local.mixed(shown[:, None], for_runs, 1)[:, 0]
    after = jnp.where(is_seen[None], before - answer, 0)

    excess = after - jnp.clip(after, -settings.gross, settings.gross)
    excess = _around(excess, is_seen, settings.reach) if settings.reach else excess
    is_voltage = (np.arange(runs.shape[1]) == 0).reshape(1, -1, 1, 1)
    change = local.mixed(anomalies, for_runs, cells) + is_voltage * _on_cells(excess, cells)
    change = sheets.fine.taken_from(sheets.coarse, change)
    moved = materialise(lambda: plausible(sheets.fine, lane, runs + change, runs[0]))
    held = moved[:1] + jnp.clip(moved - moved[:1], -settings.tether, settings.tether)
    kept = for_members + jnp.eye(len(members))[None, None]
    left = materialise(lambda: local.mixed(anomalies, kept, cells))
    centre = sheets.coarse.taken_from(sheets.fine, moved[0])
    added = settings.added.drawn(key, settings.members, local, sheets.coarse, lane, centre)
    size = _on_cells(jnp.minimum(jnp.sqrt(spread**2 + astray), settings.most_noise)[None], cells)
    members = plausible(sheets.coarse, lane, centre[None] + left + size * added, centre)
    spread = _adapted(settings, spread, answer[0] * before[0], shown.var(0, ddof=1), precision)
    return Ensemble(held, members, spread), Innovations(pictures[0], before, after[0], astray)


def _astray(settings: KalmanSettings, errors: Array, precision: Array, is_seen: Array) -> Array:
    beyond_noise = jnp.where(is_seen, errors**2 - settings.unexpected**2 / precision, 0)
    return _around(jnp.maximum(beyond_noise, 0)[None], is_seen, settings.astray_width)[0]


def _adapted(
    settings: KalmanSettings, spread: Array, update: Array, expected: Array, precision: Array
) -> Array:
    """By the squared size of the estimate's `update`, over that which the members `expected`."""
    surprise = jnp.sum(precision * update) / jnp.sum(precision * expected)
    factor = jnp.where(jnp.isfinite(surprise), jnp.clip(surprise, 0.1, 10), 1)
    return jnp.clip(spread * factor**settings.adaptation, *settings.spreads)


def _on_cells(pictures: Array, cells: int) -> Array:
    """As states of one field."""
    return materialise(lambda: pictures.repeat(cells, 1).repeat(cells, 2)[:, None])


def _around(errors: Array, is_seen: Array, width: float) -> Array:
    """A Gaussian mean of the observed ones, which fades out far from any."""
    gaussians = [
        np.exp(-0.5 * ((np.arange(n)[:, None] - np.arange(n)) / width) ** 2) for n in is_seen.shape
    ]
    nearby = along_both(is_seen.astype(errors.dtype), *gaussians)
    return along_both(errors, *gaussians) / jnp.maximum(nearby, 1)[None]


def _anomalies(values: Array, is_sound: Array) -> Array:
    """A member that blew up has none."""
    values, count = jnp.where(is_sound, values, 0), jnp.maximum(is_sound.sum(), 1)
    mean = materialise(lambda: functools.reduce(jnp.add, values) / count.astype(values.dtype))
    return jnp.where(is_sound, values - mean[None], 0)
