"""A few L-BFGS iterations on one window, on the devices."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.estimation import lbfgs
from hpcfit.estimation.losses import Perception, horizon_errors
from hpcfit.estimation.observer import Observer, within_limits
from hpcfit.estimation.space import ParameterSpace
from hpcfit.estimation.windows import Freedom
from hpcfit.models.model import Params

VECTORS = ("point", "gradient", "move", "moves", "changes")
HISTORIES = ("moves", "changes")
SHIFT_WIDTH = 2.5  # cells
SHIFT_GAIN = 14.0
LARGEST_FACTOR = 8.0  # of a map


def increments(fields: int, maps: int, freedom: Freedom) -> int:
    """How many field-sized arrays a point holds."""
    return max(1, freedom.state * (fields + freedom.shifts) + freedom.maps * maps)


def _moved_state(
    observer: Observer, start: Array, z: Array, params: Params, freedom: Freedom
) -> Array:
    simulation = observer.simulation
    tissue, fields = simulation.tissue, simulation.model.fields
    # Near rest a hidden field can grow exponentially, so it moves in proportion to its distance.
    floor = 0.06 if freedom.shifts else 0.02
    units = [1.0] + [
        jnp.abs(y - field.rest) + floor * jnp.abs(field.refractory(params) - field.rest)
        for y, field in zip(start[1:], fields[1:], strict=True)
    ]
    if freedom.shifts:
        rates = simulation.rates(start, params)
        steepest = jnp.sqrt(tissue.total(rates[0] ** 4) / (tissue.total(rates[0] ** 2) + 1e-30))
        start += (
            SHIFT_GAIN * tissue.smooth(z[len(fields)], SHIFT_WIDTH) * rates / (steepest + 1e-30)
        )
    changes = [
        unit * tissue.smooth(x, freedom.smoothing) for x, unit in zip(z, units, strict=False)
    ]
    return within_limits(simulation.model, start + jnp.stack(changes))


def descend(
    shared: Any,
    fields: dict[str, Array],
    values: dict[str, Array],
    space: ParameterSpace,
    steps: int,
    freedom: Freedom,
    perception: Perception | None,
) -> tuple[dict[str, Array], dict[str, Array]]:
    observer, window, first, count, settling, tie, restraint = shared
    tissue, start_logs, start = observer.simulation.tissue, values["start_logs"], fields["start"]
    rows = len(fields["point"])

    def unpacked(point: lbfgs.Point) -> tuple[Observer, Array, Array, dict[str, Array]]:
        """The observer with its maps moved, the first state, the logarithms, and those maps."""
        logs = start_logs + jnp.matmul(values["whitening"], point[1], precision="highest")
        logs, seen, found = jnp.clip(logs, space.low, space.high), observer, {}
        if freedom.maps:
            width, limit = space.map_width, jnp.log(LARGEST_FACTOR)
            changes = point[0][rows - len(space.mapped) :]
            smooth = [tissue.smooth(z, width) + 2 * tissue.smooth(z, 2.5 * width) for z in changes]
            found["maps"] = jnp.clip(fields["start_maps"] + jnp.stack(smooth), -limit, limit)
            maps = space.named_maps(found["maps"])
            seen = dataclasses.replace(
                seen, simulation=dataclasses.replace(seen.simulation, maps=maps)
            )
        if freedom.state:
            state = _moved_state(observer, start, point[0], space.params(start_logs), freedom)
        else:
            state = seen.first_state(window[0], space.params(logs), values["unrest"], steps)
        return seen, state, logs, found

    points = tissue.total(jnp.sum(jnp.isfinite(window) & observer.scored, 0, float))

    def loss_share(point: lbfgs.Point) -> Array:
        seen, state, logs, _ = unpacked(point)
        errors = horizon_errors(
            seen, window, first, state, space.params(logs), steps, 0.0, settling, perception
        )
        penalty = freedom.perceptual * points * errors.perceptual + tie * jnp.sum(point[0] ** 2)
        parts = tissue.across_parts(1.0)  # each adds its share of what they all hold
        return errors.squares + penalty + restraint * jnp.sum((logs - start_logs) ** 2) / parts

    def loss_and_gradient(point: lbfgs.Point) -> tuple[Array, lbfgs.Point]:
        share, (by_state, by_parameters) = jax.value_and_grad(loss_share)(point)
        return tissue.across_parts(share), (by_state, tissue.across_parts(by_parameters))

    def dot(a: lbfgs.Point, b: lbfgs.Point) -> Array:
        return tissue.across_parts(jnp.sum(a[0] * b[0])) + jnp.sum(a[1] * b[1])

    def unflatten(name: str) -> lbfgs.Point:
        kept = (len(fields[name]) // rows,) if name in HISTORIES else ()
        return (
            fields[name].reshape(*kept, rows, *start.shape[1:]),
            values[name].reshape(*kept, len(start_logs)),
        )

    optimiser = lbfgs.Optimiser(**{name: unflatten(name) for name in VECTORS}, loss=values["loss"])
    optimiser = jax.lax.fori_loop(
        0, count, lambda _, old: lbfgs.iterate(old, loss_and_gradient, dot), optimiser
    )
    _, state, logs, found = unpacked(optimiser.point)
    found |= {name: getattr(optimiser, name)[0].reshape(-1, *start.shape[1:]) for name in VECTORS}
    values = {name: getattr(optimiser, name)[1].ravel() for name in VECTORS}
    report = {"loss": optimiser.loss, "mean_square": optimiser.loss / points, "logs": logs}
    return found | {"state": state}, values | report
