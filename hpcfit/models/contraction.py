"""A tension that follows the voltage, in the manner of Nash and Panfilov (2004).

tension' = (v - tension) / tau_contract while it rises, and (v - tension) / tau_relax while it falls

It does not act back on the voltage, and the tissue stays where it is.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from hpcfit.models.ionic import IonicModel
from hpcfit.models.model import Field, Model, largest
from hpcfit.models.parameters import Parameter, Params

USUAL_LAG = 0.3  # of an action potential's duration
TENSION = Field("tension", rest=0.0, refractory=0.5, limits=(0.0, 1.0))
LAGS = tuple(
    Parameter(name, 1.0, (0.03, 3), (USUAL_LAG, USUAL_LAG), time_power=1)
    for name in ("tau_contract", "tau_relax")
)


def tension_rate(v: Any, tension: Any, p: Params) -> Any:
    lead = v - tension
    return jnp.maximum(lead, 0) / p["tau_contract"] + jnp.minimum(lead, 0) / p["tau_relax"]


def suits(model: Model) -> bool:
    """Whether it leaves these names free, which one with a contraction of its own may not."""
    taken = {*model.parameter_names, *(field.name for field in model.fields)}
    is_free = taken.isdisjoint([TENSION.name, *(p.name for p in LAGS)])
    return is_free and not isinstance(model, IonicModel)


@functools.cache  # a model is a key of JAX's caches
def contracting(model: Model) -> Model:
    """With the tension as its last field."""

    def rates(state: Sequence[Any], p: Params) -> tuple[Any, ...]:
        return *model.rates(state[:-1], p), tension_rate(state[0], state[-1], p)

    def stiffness(p: Params) -> Any:
        return largest(model.fastest_rate(p), 1 / p["tau_contract"], 1 / p["tau_relax"])

    return dataclasses.replace(
        model,
        fields=(*model.fields, TENSION),
        parameters=(*model.parameters, *LAGS),
        rates=rates,
        stiffness=stiffness,
    )
