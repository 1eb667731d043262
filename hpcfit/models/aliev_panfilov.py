"""Aliev and Panfilov (1996).

v' = k v (v - a)(1 - v) - v r
r' = (eps0 + mu1 r / (v + mu2)) (k v (b + 1 - v) - r)
"""

import math
from collections.abc import Sequence
from typing import Any

from hpcfit.models.model import VOLTAGE, Field, Model, largest
from hpcfit.models.parameters import Parameter, Params


def rates(state: Sequence[Any], p: Params) -> tuple[Any, Any]:
    v, r = state
    room = p["k"] - p["k"] * v  # shared, as each operation here shows in the kernels' speed
    dv = v * ((v - p["a"]) * room - r)
    dr = (p["eps0"] + p["mu1"] * r / (v + p["mu2"])) * (v * (room + p["k"] * p["b"]) - r)
    return dv, dr


def stiffness(p: Params) -> Any:
    return largest(1.1 * p["k"], p["eps0"] + p["mu1"] * p["k"] / (2 * p["mu2"]))


MODEL = Model(
    name="aliev-panfilov",
    fields=(VOLTAGE, Field("r", rest=0.0, refractory=lambda p: p["k"] / 5, limits=(0.0, math.inf))),
    parameters=(
        Parameter("D", 0.0011, (1e-5, 10), (0.01, 0.15), time_power=-1, length_power=2),
        Parameter("k", 8.0, (2, 3000), (25, 250), time_power=-1),
        Parameter("a", 0.1, (0.001, 0.45), (0.03, 0.2)),
        Parameter("b", 0.1, (0.001, 1), (0.03, 0.25), tied_to="a"),
        Parameter("eps0", 0.02, (1e-3, 30), (0.04, 1), time_power=-1),
        Parameter("mu1", 0.15, (0.003, 3), (0.06, 0.3)),
        Parameter("mu2", 0.15, (0.02, 3), (0.1, 0.4)),
    ),
    rates=rates,
    stiffness=stiffness,
)
