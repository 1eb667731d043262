"""Fields that follow the voltage, and do not act back on it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from hpcfit.models.ionic import IonicModel
from hpcfit.models.model import Field, Model, largest
from hpcfit.models.parameters import Parameter, Params


@dataclass(frozen=True)
class Follower:
    """As in a `Model`, but its `rates` are given v and then its own fields.

    The last field is the one that an instrument sees.
    """

    fields: tuple[Field, ...]
    parameters: tuple[Parameter, ...]
    rates: Callable[[Sequence[Any], Params], Sequence[Any]]
    stiffness: Callable[[Params], Any]

    def suits(self, model: Model) -> bool:
        """Whether it leaves these names free, which one with such fields of its own may not."""
        taken = {*model.parameter_names, *(field.name for field in model.fields)}
        own = [field.name for field in self.fields] + [p.name for p in self.parameters]
        return taken.isdisjoint(own) and not isinstance(model, IonicModel)


@functools.cache  # a model is a key of JAX's caches
def followed(model: Model, follower: Follower) -> Model:
    """With the follower's fields after its own."""
    count = len(model.fields)

    def rates(state: Sequence[Any], p: Params) -> tuple[Any, ...]:
        return *model.rates(state[:count], p), *follower.rates((state[0], *state[count:]), p)

    return dataclasses.replace(
        model,
        fields=(*model.fields, *follower.fields),
        parameters=(*model.parameters, *follower.parameters),
        rates=rates,
        stiffness=lambda p: largest(model.fastest_rate(p), follower.stiffness(p)),
    )
