"""Paces a fitted model at the rates that a user asks for."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.parallel.devices import start_devices
from hpcfit.protocols.restitution import Cable, Pulse, cable_spacing
from hpcfit.service.results.fitted import Fitted, OwnModel
from hpcfit.service.results.result import Result

MAX_CYCLES = 200


def restitution(
    result: Result, cycles: Sequence[float], level: float, model: OwnModel
) -> list[dict[str, Any]]:
    if not 0 < len(cycles) <= MAX_CYCLES or not all(0 < cycle < math.inf for cycle in cycles):
        raise InputError(f"restitution: --cycles takes 1 to {MAX_CYCLES} positive cycle lengths")
    if not 10 <= level <= 95:
        raise InputError(f"restitution: --level is a percentage from 10 to 95, and not {level:g}")
    start_devices(None)
    fitted = Fitted.of(result, model, {}, "restitution")
    view = fitted.domain.view
    tissue = ... if view.mask is None else view.mask
    params = {
        name: float(np.median(x[tissue] if np.ndim(x) else x))
        for name, x in fitted.params({}).items()
    }
    spacing = cable_spacing(view)
    pulse = None if view.shape else Pulse.fitted(params)
    fastest = params | {"D": params["D"] + params.get("D_ani", 0)}
    along = Cable(fitted.model, fastest, spacing, pulse)
    across = Cable(fitted.model, params, spacing) if params.get("D_ani") else None
    rows = []
    for cycle in map(float, cycles):
        response = along.response(cycle, level / 100)
        rows.append(dataclasses.asdict(response) | {"apd": list(response.apd)})
        if across:
            rows[-1]["speed_across"] = across.response(cycle, level / 100).speed
    return rows
