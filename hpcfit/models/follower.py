"""A field that follows the voltage, and does not act back on it.

y' = (v - y) / rise while it rises, and (v - y) / fall while it falls
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from hpcfit.models.ionic import IonicModel
from hpcfit.models.model import Field, Model, largest
from hpcfit.models.parameters import Parameter, Params


@dataclass(frozen=True)
class Follower:
    """Its `lags` are the time constants of the rise and of the fall."""

    field: Field
    lags: tuple[Parameter, ...]

    def rate(self, v: Any, y: Any, p: Params) -> Any:
        (rise, fall), lead = (p[lag.name] for lag in self.lags), v - y
        return jnp.maximum(lead, 0) / rise + jnp.minimum(lead, 0) / fall

    def suits(self, model: Model) -> bool:
        """Whether it leaves these names free, which one with such a field of its own may not."""
        taken = {*model.parameter_names, *(field.name for field in model.fields)}
        is_free = taken.isdisjoint([self.field.name, *(lag.name for lag in self.lags)])
        return is_free and not isinstance(model, IonicModel)


@functools.cache  # a model is a key of JAX's caches
def followed(model: Model, follower: Follower) -> Model:
    """With the follower as its last field."""

    def rates(state: Sequence[Any], p: Params) -> tuple[Any, ...]:
        return *model.rates(state[:-1], p), follower.rate(state[0], state[-1], p)

    def stiffness(p: Params) -> Any:
        return largest(model.fastest_rate(p), *(1 / p[lag.name] for lag in follower.lags))

    return dataclasses.replace(
        model,
        fields=(*model.fields, follower.field),
        parameters=(*model.parameters, *follower.lags),
        rates=rates,
        stiffness=stiffness,
    )
