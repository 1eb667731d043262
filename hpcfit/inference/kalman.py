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
from jax import Array

from hpcfit.forcing.forcing import Forcing
from hpcfit.geometry.fibre_map import with_fibre_map
from hpcfit.inference.localisation import Localisation
from hpcfit.inference.nudging import within_limits
from hpcfit.measurements.imaging import PARTS, image
from hpcfit.models.parameters import Params
from hpcfit.solvers.simulation import Simulation, Times, rollout, tendencies


@dataclass(frozen=True)
class KalmanSettings:
    """The model's error is taken as smooth noise, mostly a local shift along the state's path.

    Args:
        members: How many.
        localisation: Its radius is also the length over which the noise is smooth.
        voltage_noise: Beside a shift that changes the voltage on a front by 1.
        hidden_noise: Likewise, relative to each hidden field's way from rest to refractory.
        gross: The error beyond which all the rest goes straight into v. No member holds a wave
            that was lost, or that comes in from outside the view.
        tether: How far a probe may stray from the estimate, where the gain does not hold it.
    """

    members: int
    localisation: Localisation
    voltage_noise: float
    hidden_noise: float
    gross: float
    tether: float


class Lanes(NamedTuple):
    """What sets apart the runs that go side by side: the estimate, the probes, the members."""

    params: Any  # a vector of them all
    optics: Any
    fibres: Any


class Sheet(eqx.Module):
    """A simulation with `cells` along each pixel's side, which takes `steps` a frame."""

    simulation: Simulation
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
    """Of one frame, with a row for the estimate and each probe. Errors are 0 where unobserved.

    `surprise` is the size of the estimate's update over the size that the members expected.
    """

    predicted: Any
    errors: Any
    left: Any
    surprise: Any


def expose(shared: tuple[Sheet, Any], state: Array, lane: Lanes) -> tuple[Array, Array]:
    """One lane's state after a frame, and what the camera would have recorded."""
    sheet, frame = shared
    later, voltage = sheet.advance(state, lane, frame, PARTS)
    samples = jnp.concatenate([state[:1], voltage])
    return later, image(samples, sheet.simulation.geometry, sheet.cells, lane.optics)


def expose_in_halves(
    shared: tuple[Sheet, Any], state: Array, lane: Lanes
) -> tuple[tuple[Array, Array], Array]:
    """The same, after the state at the frame's own time."""
    later, picture = expose(shared, state, lane)
    return (shared[0].advance(state, lane, shared[1], PARTS // 2)[0], later), picture


@functools.partial(jax.jit, static_argnums=0)
def first_lanes(
    settings: KalmanSettings,
    sheet: Sheet,
    lane: Lanes,
    states: Array,
    key: Array,
    spread: Any,
) -> Array:
    """The states of the estimate and the probes, and then new members."""
    states = jax.vmap(functools.partial(within_limits, sheet.simulation.model))(states)
    return jnp.concatenate([states, _members(settings, sheet, lane, states[0], 0.0, key, spread)])


@functools.partial(jax.jit, static_argnums=0, donate_argnums=3)
def assimilate(
    settings: KalmanSettings,
    sheet: Sheet,
    lane: Lanes,
    states: Array,
    predicted: Array,
    observed: Array,
    precision: Array,
    key: Array,
    spread: Any,
) -> tuple[Array, Innovations]:
    """Corrects every lane by one frame's data, and adds noise of this `spread` to the members."""
    local, runs, cells = settings.localisation, len(states) - settings.members, sheet.cells
    is_seen = jnp.isfinite(observed)
    precision = jnp.where(is_seen, precision, 0)
    before = jnp.where(is_seen[None], observed[None] - predicted[:runs], 0)
    # A member that blew up is replaced by the estimate.
    is_sound = jnp.abs(predicted[runs:]).max((1, 2), keepdims=True) < 10
    shown = jnp.where(is_sound, predicted[runs:], predicted[:1])
    anomalies = jnp.where(is_sound[:, None], states[runs:], states[:1])
    anomalies, shown = (x - functools.reduce(jnp.add, x)[None] / len(x) for x in (anomalies, shown))
    mixtures = local.mixtures(shown, jnp.concatenate([before, -shown / 2]), precision)
    change = local.mixed(anomalies, mixtures, cells)
    answer = local.mixed(shown[:, None], mixtures[..., :runs], 1)[:, 0]
    after = jnp.where(is_seen[None], before - answer, 0)

    gross = after - jnp.clip(after, -settings.gross, settings.gross)
    moved = (states[:runs] + change[:runs]).at[:, 0].add(gross.repeat(cells, 1).repeat(cells, 2))
    moved = jax.vmap(functools.partial(within_limits, sheet.simulation.model))(moved)
    moved = moved[:1] + jnp.clip(moved - moved[:1], -settings.tether, settings.tether)
    members = _members(settings, sheet, lane, moved[0], anomalies + change[runs:], key, spread)
    expected = jnp.sum(precision * shown.var(0, ddof=1))
    surprise = jnp.sum(precision * answer[0] * before[0]) / jnp.where(expected, expected, jnp.nan)
    return jnp.concatenate([moved, members]), Innovations(predicted[0], before, after[0], surprise)


def _members(
    settings: KalmanSettings,
    sheet: Sheet,
    lane: Lanes,
    state: Array,
    anomalies: Any,
    key: Array,
    spread: Any,
) -> Array:
    model, params = sheet.simulation.model, sheet.params(lane)
    rates = jnp.stack(tendencies(sheet.simulation, params, state))
    upstroke = jnp.sqrt(jnp.sum(rates[0] ** 2) / (jnp.sum(rates[0] ** 4) + 1e-30))
    hidden = (settings.hidden_noise * field.excursion(params) for field in model.fields[1:])
    sizes = jnp.array([settings.voltage_noise, *hidden]).reshape(1, -1, 1, 1)
    shape = (settings.members, 1 + len(state), *state.shape[1:])
    random = spread * settings.localisation.random_fields(key, shape, sheet.cells)
    noise = random[:, :1] * upstroke * rates[None] + random[:, 1:] * sizes
    return jax.vmap(functools.partial(within_limits, model))(state[None] + anomalies + noise)
