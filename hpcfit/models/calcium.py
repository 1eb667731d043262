"""A calcium transient: channels that inactivate release it, and a pump that saturates clears it.

calcium' = G ready (STORE - calcium) / tau_release - (1 + K) calcium / (K + calcium) / tau_uptake
ready' = (1 - G) (1 - ready) / tau_recover - G ready / tau_inactivate

G goes smoothly from 0 to 1 as v goes from 0.2 to 0.6, and K is "half_uptake". So a transient
outlasts its action potential, and a premature one is smaller and briefer.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from hpcfit.models.follower import Follower
from hpcfit.models.model import Field, largest
from hpcfit.models.parameters import Parameter, Params

STORE = 1.2  # the level that a release heads for; the pump keeps its peak near 1


def rates(state: Sequence[Any], p: Params) -> tuple[Any, Any]:
    v, ready, calcium = state
    excited = jnp.minimum(jnp.maximum((v - 0.2) / 0.4, 0), 1)
    gate, half = excited * excited * (3 - 2 * excited), p["half_uptake"]
    release = gate * ready * (STORE - calcium) / p["tau_release"]
    uptake = (1 + half) * calcium / (half + jnp.maximum(calcium, 0)) / p["tau_uptake"]
    recovery = (1 - gate) * (1 - ready) / p["tau_recover"]
    return recovery - gate * ready / p["tau_inactivate"], release - uptake


def stiffness(p: Params) -> Any:
    uptake = (1 + 1 / p["half_uptake"]) / p["tau_uptake"]
    return largest(1 / p["tau_release"] + uptake, 1 / p["tau_inactivate"], 1 / p["tau_recover"])


CALCIUM = Follower(
    fields=(
        Field("ready", rest=1.0, refractory=0.0, limits=(0.0, 1.0)),
        Field("calcium", rest=0.0, refractory=0.5, limits=(0.0, STORE)),
    ),
    parameters=(
        Parameter("tau_release", 4.0, (0.01, 1), (0.05, 0.15), time_power=1),
        Parameter("tau_inactivate", 10.0, (0.02, 5), (0.1, 0.4), time_power=1),
        Parameter("tau_recover", 30.0, (0.05, 10), (0.5, 1.5), time_power=1),
        Parameter("tau_uptake", 60.0, (0.1, 10), (1, 2), time_power=1),
        Parameter("half_uptake", 0.5, (0.05, 20), (0.2, 0.8)),
    ),
    rates=rates,
    stiffness=stiffness,
)
