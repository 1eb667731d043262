"""Bueno-Orovio, Cherry and Fenton (2008), with the epicardial values, in ms and mm.

The voltage v is their u / 1.55, so that it stays below 1, and their gate v is f. The time constants
can be fitted; the thresholds are the published ones, and each switch is a steep sigmoid.
"""

import math
from collections.abc import Sequence
from typing import Any

from jax.nn import sigmoid

from hpcfit.models.model import VOLTAGE, Field, Model, largest
from hpcfit.models.parameters import Parameter, Params

PEAK = 1.55
TIMES = {
    "tau_fi": 0.11,
    "tau_si": 1.8875,
    "tau_o1": 400.0,
    "tau_o2": 6.0,
    "tau_so1": 30.0181,
    "tau_so2": 0.9957,
    "tau_f1_open": 60.0,
    "tau_f2_open": 1150.0,
    "tau_f_close": 1.4506,
    "tau_w1_open": 60.0,
    "tau_w2_open": 15.0,
    "tau_w_close": 200.0,
    "tau_s1": 2.7342,
    "tau_s2": 16.0,
}
DURATION = 250.0  # of an action potential, at these values


def rates(state: Sequence[Any], p: Params) -> tuple[Any, ...]:
    v, f, w, s = state
    u = PEAK * v
    firing, raised = sigmoid(300 * (u - 0.3)), sigmoid(300 * (u - 0.13))
    stirred = sigmoid(3000 * (u - 0.006))

    def mixed(share: Any, low: Any, high: Any) -> Any:
        return low + share * (high - low)

    tau_so = mixed(sigmoid(2 * 2.0458 * (u - 0.65)), p["tau_so1"], p["tau_so2"])
    tau_w = mixed(sigmoid(2 * 65 * (u - 0.03)), p["tau_w1_open"], p["tau_w2_open"])
    leak = u * mixed(stirred, 1 / p["tau_o1"], 1 / p["tau_o2"])
    fast = firing * f * (u - 0.3) * (PEAK - u) / p["tau_fi"]
    f_opening = mixed(stirred, (1 - f) / p["tau_f1_open"], -f / p["tau_f2_open"])
    w_opening = (mixed(stirred, 1 - u / 0.07, 0.94) - w) / tau_w
    return (
        (fast + mixed(raised, -leak, w * s / p["tau_si"] - 1 / tau_so)) / PEAK,
        mixed(firing, f_opening, -f / p["tau_f_close"]),
        mixed(raised, w_opening, -w / p["tau_w_close"]),
        (sigmoid(2 * 2.0994 * (u - 0.9087)) - s) * mixed(raised, 1 / p["tau_s1"], 1 / p["tau_s2"]),
    )


def stiffness(p: Params) -> Any:
    return largest(*(1 / p[name] for name in TIMES))


def _time(name: str, default: float) -> Parameter:
    usual = default / DURATION
    return Parameter(
        name, default, (usual / 30, usual * 30), (usual / 1.4, usual * 1.4), time_power=1
    )


MODEL = Model(
    name="bueno-orovio",
    fields=(
        VOLTAGE,
        Field("f", rest=1.0, refractory=0.0, limits=(0.0, 1.0)),
        Field("w", rest=1.0, refractory=0.4, limits=(0.0, 1.0)),
        Field("s", 1 / (1 + math.exp(2 * 2.0994 * 0.9087)), 0.3, limits=(0.0, 1.0)),
    ),
    parameters=(
        Parameter("D", 0.1171, (1e-6, 10), (3e-4, 0.01), time_power=-1, length_power=2),
        *(_time(name, default) for name, default in TIMES.items()),
    ),
    rates=rates,
    stiffness=stiffness,
)
