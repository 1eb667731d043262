"""A tension that follows the voltage, in the manner of Nash and Panfilov (2004).

tension' = (v - tension) / tau_contract while it rises, and (v - tension) / tau_relax while it falls

It does not act back on the voltage, and the tissue stays where it is.
"""

from typing import Any

import jax.numpy as jnp

from hpcfit.models.follower import Follower
from hpcfit.models.model import Field, largest
from hpcfit.models.parameters import Parameter, Params

USUAL_LAG = 0.3  # of an action potential's duration


def tension_rate(v: Any, tension: Any, p: Params) -> Any:
    lead = v - tension
    return jnp.maximum(lead, 0) / p["tau_contract"] + jnp.minimum(lead, 0) / p["tau_relax"]


TENSION = Follower(
    fields=(Field("tension", rest=0.0, refractory=0.5, limits=(0.0, 1.0)),),
    parameters=tuple(
        Parameter(name, 1.0, (0.03, 3), (USUAL_LAG, USUAL_LAG), time_power=1)
        for name in ("tau_contract", "tau_relax")
    ),
    rates=lambda state, p: (tension_rate(state[0], state[1], p),),
    stiffness=lambda p: largest(1 / p["tau_contract"], 1 / p["tau_relax"]),
)
