"""One frame of a localised, deterministic ensemble Kalman filter (Sakov and Oke, 2008).

    y <- y + K (d - h(y)),    A <- A - K h(A) / 2 + noise,    K = A h(A)^T (h(A) h(A)^T + R)^-1

The estimate y runs beside probes, each with one parameter moved a little, and beside members, whose
anomalies A say how uncertain y is. Probes go through the same gain K, so their differences from y
are the derivatives of the filter's own predictions. States lie half way between two frames, where
one exposure ends and the next begins.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.forcing.forcing import Forcing
from hpcfit.geometry.fibre_map import with_fibre_map
from hpcfit.geometry.geometry import Geometry
from hpcfit.inference.localisation import Localisation
from hpcfit.inference.nudging import within_limits
from hpcfit.measurements.imaging import PARTS, image
from hpcfit.models.parameters import Params
from hpcfit.numerics.filters import along_both
from hpcfit.numerics.materialise import materialise
from hpcfit.solvers.simulation import Simulation, Times, rollout, tendencies


class Noise(NamedTuple):
    """The sizes of three smooth random fields.

    Args:
        shift: Along the state's path, as the change that it makes in v on a front.
        voltage: Added to v.
        hidden: Added to each hidden field, relative to its way from rest to refractory.
    """

    shift: Any
    voltage: Any
    hidden: Any


@dataclass(frozen=True)
class KalmanSettings:
    """The model's error is taken as smooth noise, mostly a local shift along the state's path.

    Args:
        members: How many.
        localisation: Its radius is also the length over which the noise is smooth.
        first: The members' noise as a pass begins.
        settled: Below this spread the first state is trusted more, in all but its timing.
        added: That of each frame, for a spread of 1.
        doubt: The share of the members' variance at a pixel that is added to its noise's. With
            none, exact data would act far beyond the taper, through chance correlations.
        gross: The error beyond which all the rest goes straight into v. No member holds a wave
            that was lost, or that comes in from outside the view.
        reach: Pixels over which that is spread, between electrodes.
        tether: How far a probe may stray from the estimate, where the gain does not hold it.
        spreads: The least and the largest size of the noise.
        adaptation: How much of a surprise's logarithm the next frame's spread takes on.
    """

    members: int
    localisation: Localisation
    first: Noise
    settled: float
    added: Noise
    doubt: float
    gross: float
    reach: float
    tether: float
    spreads: tuple[float, float]
    adaptation: float


class Ensemble(NamedTuple):
    """The states of the estimate and its probes, those of the members, and their noise's size."""

    runs: Any
    members: Any
    spread: Any


class Lanes(NamedTuple):
    """What sets apart the runs that go side by side: the estimate, the probes, the members."""

    params: Any  # a vector of them all
    optics: Any
    fibres: Any


class Sheet(eqx.Module):
    """A simulation with `cells` along each pixel's side, which takes `steps` a frame.

    `pixels` know where each electrode lies beside its own.
    """

    simulation: Simulation
    pixels: Geometry
    forcing: tuple[Forcing, ...]
    steps: Any
    names: tuple[str, ...] = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def params(self, lane: Lanes) -> Params:
        named = dict(zip(self.names, lane.params, strict=True))
        return with_fibre_map(named, lane.fibres, self.simulation.geometry.shape)

    def advance(self, state: Array, lane: Lanes, frame: Any, parts: int) -> tuple[Array, Array]:
        """From half an interval before the frame, by so many parts of one. Also v after each."""
        times = Times(self.dt / PARTS, parts, self.steps // PARTS, PARTS * frame - PARTS // 2)
        return rollout(
            self.simulation,
            self.params(lane),
            state,
            times,
            forcing=self.forcing,
            output=lambda part: part.predicted[0],
            for_gradient=False,
        )


class Innovations(NamedTuple):
    """Of one frame, with a row for the estimate and each probe. Errors are 0 where unobserved."""

    predicted: Any
    errors: Any
    left: Any


def expose(shared: tuple[Sheet, Any], state: Array, lane: Lanes) -> tuple[Array, Array]:
    """One lane's state after a frame, and what the camera would have recorded."""
    sheet, frame = shared
    later, voltage = sheet.advance(state, lane, frame, PARTS)
    samples = jnp.concatenate([state[:1], voltage])
    picture = image(samples, sheet.simulation.geometry, sheet.cells, lane.optics)
    return later, sheet.pixels.sample(picture)


def expose_in_halves(
    shared: tuple[Sheet, Any], state: Array, lane: Lanes
) -> tuple[tuple[Array, Array], Array]:
    """The same, after the state at the frame's own time."""
    later, picture = expose(shared, state, lane)
    return (shared[0].advance(state, lane, shared[1], PARTS // 2)[0], later), picture


@functools.partial(jax.jit, static_argnums=0)
def first_ensemble(
    settings: KalmanSettings, sheet: Sheet, lane: Lanes, runs: Array, key: Array, spread: Any
) -> Ensemble:
    """New members, around the first of these states."""
    runs = jax.vmap(functools.partial(within_limits, sheet.simulation.model))(runs)
    (shift, voltage, hidden), doubt = settings.first, jnp.minimum(spread / settings.settled, 1)
    noise = Noise(shift, doubt * voltage, doubt * hidden)
    return Ensemble(runs, _members(settings, sheet, lane, runs[0], 0.0, key, noise), spread)


def assimilate(
    settings: KalmanSettings,
    sheet: Sheet,
    lane: Lanes,
    ensemble: Ensemble,
    predicted: tuple[Array, Array],
    observed: Array,
    precision: Array,
    key: Array,
) -> tuple[Ensemble, Innovations]:
    """Corrects the runs and the members, which `predicted` these pictures, by one frame's data."""
    (runs, members, spread), (pictures, shown) = ensemble, predicted
    local, count, cells = settings.localisation, len(runs), sheet.cells
    is_seen = jnp.isfinite(observed)
    precision = jnp.where(is_seen, precision, 0)
    before = jnp.where(is_seen[None], observed[None] - pictures, 0)
    # A member that blew up is replaced by the estimate.
    is_sound = jnp.abs(shown).max((1, 2), keepdims=True) < 10
    shown = _anomalies(jnp.where(is_sound, shown, pictures[:1]))
    precision /= 1 + settings.doubt * precision * shown.var(0)
    anomalies = _anomalies(jnp.where(is_sound[:, None], members, runs[:1]))
    mixtures = local.mixtures(shown, jnp.concatenate([before, -shown / 2]), precision)
    for_runs, for_members = mixtures[..., :count], mixtures[..., count:]
    answer = local.mixed(shown[:, None], for_runs, 1)[:, 0]
    after = jnp.where(is_seen[None], before - answer, 0)

    excess = after - jnp.clip(after, -settings.gross, settings.gross)
    excess = _around(excess, is_seen, settings.reach) if settings.reach else excess
    gross = materialise(lambda: excess.repeat(cells, 1).repeat(cells, 2))
    is_voltage = (np.arange(runs.shape[1]) == 0).reshape(1, -1, 1, 1)
    change = local.mixed(anomalies, for_runs, cells) + is_voltage * gross[:, None]
    moved = materialise(lambda: _plausible(sheet, lane, runs + change, runs[0]))
    held = moved[:1] + jnp.clip(moved - moved[:1], -settings.tether, settings.tether)
    kept = for_members + jnp.eye(len(members))[None, None]
    left = materialise(lambda: local.mixed(anomalies, kept, cells))
    noise = Noise(*(spread * size for size in settings.added))
    members = _members(settings, sheet, lane, moved[0], left, key, noise)

    # The size of the estimate's update, over the size that the members expected.
    expected = jnp.sum(precision * shown.var(0, ddof=1))
    surprise = jnp.sum(precision * answer[0] * before[0]) / expected
    factor = jnp.where(jnp.isfinite(surprise), jnp.clip(surprise, 0.1, 10), 1)
    spread = jnp.clip(spread * factor**settings.adaptation, *settings.spreads)
    return Ensemble(held, members, spread), Innovations(pictures[0], before, after[0])


def _plausible(sheet: Sheet, lane: Lanes, states: Array, like: Array) -> Array:
    """Within the fields' limits, and no further from rest than the time step allows for.

    That is twice a hidden field's way to refractory, or as far as it goes in the state `like`.
    """
    model, params = sheet.simulation.model, sheet.params(lane)
    rest = jnp.array([field.rest for field in model.fields]).reshape(1, -1, 1, 1)
    usual = jnp.array([np.inf, *(2 * abs(x.excursion(params)) for x in model.fields[1:])])
    reach = jnp.maximum(
        usual.reshape(rest.shape), jnp.abs(like[None] - rest).max((2, 3), keepdims=True)
    )
    limited = jax.vmap(functools.partial(within_limits, model))
    return limited(jnp.clip(states, rest - reach, rest + reach))


def _around(errors: Array, is_seen: Array, width: float) -> Array:
    """A Gaussian mean of the observed ones, which fades out far from any."""
    gaussians = [
        np.exp(-0.5 * ((np.arange(n)[:, None] - np.arange(n)) / width) ** 2) for n in is_seen.shape
    ]
    nearby = along_both(is_seen.astype(errors.dtype), *gaussians)
    return along_both(errors, *gaussians) / jnp.maximum(nearby, 1)[None]


def _anomalies(values: Array) -> Array:
    mean = materialise(lambda: functools.reduce(jnp.add, values) / len(values))
    return values - mean[None]


def _members(
    settings: KalmanSettings,
    sheet: Sheet,
    lane: Lanes,
    state: Array,
    anomalies: Any,
    key: Array,
    noise: Noise,
) -> Array:
    model, params = sheet.simulation.model, sheet.params(lane)
    rates = jnp.stack(tendencies(sheet.simulation, params, state))
    upstroke = jnp.sqrt(jnp.sum(rates[0] ** 2) / (jnp.sum(rates[0] ** 4) + 1e-30))
    hidden = (noise.hidden * field.excursion(params) for field in model.fields[1:])
    sizes = jnp.array([noise.voltage, *hidden]).reshape(1, -1, 1, 1)
    shape = (settings.members, 1 + len(state), *state.shape[1:])
    random = settings.localisation.random_fields(key, shape, sheet.cells)
    added = random[:, :1] * (noise.shift * upstroke) * rates[None] + random[:, 1:] * sizes
    return _plausible(sheet, lane, state[None] + anomalies + added, state)
