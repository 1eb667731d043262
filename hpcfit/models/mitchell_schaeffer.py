"""Mitchell and Schaeffer (2003), with a smooth gate so that `v_gate` has a gradient.

v' = h v^2 (1 - v) / tau_in - v / tau_out
h' = (1 - h) / tau_open below v_gate, and -h / tau_close above it
"""

from collections.abc import Sequence
from typing import Any

import jax

from hpcfit.models.model import VOLTAGE, Field, Model, largest
from hpcfit.models.parameters import Parameter, Params

GATE_SLOPE = 150.0


def rates(state: Sequence[Any], p: Params) -> tuple[Any, Any]:
    v, h = state
    closed = jax.nn.sigmoid(GATE_SLOPE * (v - p["v_gate"]))
    dv = h * v * v * (1 - v) / p["tau_in"] - v / p["tau_out"]
    dh = (1 - closed) * (1 - h) / p["tau_open"] - closed * h / p["tau_close"]
    return dv, dh


def stiffness(p: Params) -> Any:
    return largest(1 / p["tau_in"] + 1 / p["tau_out"], 1 / p["tau_open"], 1 / p["tau_close"])


MODEL = Model(
    name="mitchell-schaeffer",
    fields=(VOLTAGE, Field("h", rest=1.0, refractory=0.0, limits=(0.0, 1.0))),
    parameters=(
        Parameter("D", 0.1, (1e-5, 10), (0.004, 0.1), time_power=-1, length_power=2),
        Parameter("tau_in", 0.3, (3e-4, 0.3), (0.002, 0.02), time_power=1),
        Parameter("tau_out", 6.0, (3e-3, 10), (0.03, 0.4), time_power=1),
        Parameter("tau_open", 120.0, (0.03, 30), (0.5, 3), time_power=1),
        Parameter("tau_close", 150.0, (0.02, 30), (0.3, 2), time_power=1),
        Parameter("v_gate", 0.13, (0.02, 0.7), (0.08, 0.25)),
    ),
    rates=rates,
    stiffness=stiffness,
)
