"""Fenton and Karma (1998), with the MLR-I values, in ms and mm. Its switch is a steep sigmoid.

v' = H f (1 - v)(v - v_c) / tau_d - (1 - H) v / tau_o - H / tau_r + w S(v) / tau_si
f' = (1 - H)(1 - f) / tau_f_open - H f / tau_f_close, and w alike

H is 1 above v_c, and S(v) = (1 + tanh(10 (v - v_si))) / 2.
"""

from collections.abc import Sequence
from typing import Any

import jax

from hpcfit.models.model import VOLTAGE, Field, Model, largest
from hpcfit.models.parameters import Parameter, Params

SWITCH_SLOPE = 300.0


def rates(state: Sequence[Any], p: Params) -> tuple[Any, Any, Any]:
    v, f, w = state
    above = jax.nn.sigmoid(SWITCH_SLOPE * (v - p["v_c"]))
    below = 1 - above
    fast = above * f * (1 - v) * (v - p["v_c"]) / p["tau_d"]
    slow = w * jax.nn.sigmoid(20 * (v - p["v_si"])) / p["tau_si"]
    return (
        fast + slow - below * v / p["tau_o"] - above / p["tau_r"],
        below * (1 - f) / p["tau_f_open"] - above * f / p["tau_f_close"],
        below * (1 - w) / p["tau_w_open"] - above * w / p["tau_w_close"],
    )


def stiffness(p: Params) -> Any:
    return largest(*(1 / value for name, value in p.items() if name.startswith("tau_")))


def _time(name: str, default: float, starts: tuple[float, float]) -> Parameter:
    return Parameter(name, default, (starts[0] / 20, starts[1] * 20), starts, time_power=1)


MODEL = Model(
    name="fenton-karma",
    fields=(
        VOLTAGE,
        Field("f", rest=1.0, refractory=0.0, limits=(0.0, 1.0)),
        Field("w", rest=1.0, refractory=0.8, limits=(0.0, 1.0)),
    ),
    parameters=(
        Parameter("D", 0.1, (1e-6, 10), (0.001, 0.03), time_power=-1, length_power=2),
        _time("tau_d", 0.172, (0.001, 0.01)),
        _time("tau_o", 12.5, (0.04, 0.15)),
        _time("tau_r", 130.0, (0.3, 1)),
        _time("tau_si", 127.0, (0.3, 1)),
        _time("tau_f_open", 18.2, (0.05, 0.3)),
        _time("tau_f_close", 10.0, (0.02, 0.1)),
        _time("tau_w_open", 80.0, (0.2, 0.8)),
        _time("tau_w_close", 1020.0, (2, 8)),
        Parameter("v_c", 0.13, (0.06, 0.5), (0.1, 0.2)),
        Parameter("v_si", 0.85, (0.4, 1), (0.7, 0.9)),
    ),
    rates=rates,
    stiffness=stiffness,
)
