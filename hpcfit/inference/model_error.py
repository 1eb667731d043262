"""The noise by which the filter's members stand for the errors of the model and its first state."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.geometry.stencil import all_tissue, shifted
from hpcfit.inference.localisation import Localisation
from hpcfit.inference.nudging import within_limits
from hpcfit.inference.sheet import Lanes, Sheet
from hpcfit.solvers.simulation import tendencies


class Noise(NamedTuple):
    """The sizes of smooth random fields.

    Args:
        delay: Along the state's path, as the change that it makes in v on a front.
        displacement: In space, likewise. No smooth delay would move a rotor's core.
        voltage: Added to v.
        hidden: Added to each hidden field, relative to its way from rest to refractory.
    """

    delay: Any
    displacement: float
    voltage: Any
    hidden: Any

    def drawn(
        self, key: Array, count: int, local: Localisation, sheet: Sheet, lane: Lanes, state: Array
    ) -> Array:
        """So many changes of a state."""
        model, params = sheet.simulation.model, sheet.params(lane)
        rates = jnp.stack(tendencies(sheet.simulation, params, state))[None]
        shifts = [*self.delay * _per_front(rates)]
        if self.displacement:
            slopes = _slopes(state, sheet.simulation.geometry.mask)
            shifts.extend(self.displacement * _per_front(slopes))
        hidden = (self.hidden * field.excursion(params) for field in model.fields[1:])
        sizes = jnp.array([self.voltage, *hidden]).reshape(1, -1, 1, 1)
        shape = (count, len(shifts) + len(state), *state.shape[1:])
        random = local.random_fields(key, shape, sheet.cells)
        moves = (random[:, n : n + 1] * shift[None] for n, shift in enumerate(shifts))
        return sum(moves, random[:, len(shifts) :] * sizes)


def plausible(sheet: Sheet, lane: Lanes, states: Array, like: Array) -> Array:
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


def _slopes(state: Array, tissue: Array | None) -> Array:
    """Along y and x, as (axis, field, y, x). Nothing slopes across the tissue's edge."""
    inside = jnp.pad(jnp.ones(state.shape[1:], bool) if tissue is None else tissue, 1)
    padded = jnp.pad(state, ((0, 0), (1, 1), (1, 1)))

    def towards(*offset: int) -> Array:
        is_linked = all_tissue(inside, offset).astype(state.dtype)
        return is_linked[None] * (jax.vmap(lambda x: shifted(x, offset))(padded) - state)

    return jnp.stack([towards(1, 0) - towards(-1, 0), towards(0, 1) - towards(0, -1)])


def _per_front(changes: Array) -> Array:
    """(direction, field, y, x), scaled so that together they change v by about 1 on a front."""
    squares = jnp.sum(changes[:, 0] ** 2, 0)
    return changes * jnp.sqrt(jnp.sum(squares) / (jnp.sum(squares**2) + 1e-30))
