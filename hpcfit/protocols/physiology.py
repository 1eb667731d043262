"""What a physiologist would measure on a fitted model, each with its interval."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hpcfit.geometry.grid import Grid
from hpcfit.inference.space import ParameterSpace
from hpcfit.models.model import Model
from hpcfit.models.parameters import Params
from hpcfit.protocols.bench import Bench, OverBudget
from hpcfit.protocols.intervals import Axes
from hpcfit.protocols.restitution import FITTED_PULSE, Pulse
from hpcfit.protocols.rotor import Rotor, rotor_periods
from hpcfit.protocols.s1s2 import Premature, Strand
from hpcfit.solvers.simulation import Simulation

QUANTITIES = (
    "apd50",
    "apd80",
    "speed",
    "speed_across",
    "refractory_period",
    "restitution_slope",
    "wavelength",
    "rotor_period",
)
CELLS, FRONTS = (64, 128), 100  # a cable's fewest and most, and its length in widths of a front
FINEST = 0.6  # of a front's width; finer cells cost much, and change the speed by under 0.5%
RESTED = 4  # action potentials: the cycle for a recording that has none
BUDGET, ROTOR_BUDGET = 1e10, 2e9  # of a bench; a built-in model does about 3e9 a second


def physiology(
    model: Model,
    space: ParameterSpace,
    logs: np.ndarray,
    covariance: np.ndarray | None,
    spacing: float | None,
    cycle: float | None,
    factors: Mapping[str, float] | None = None,
    rotor: Rotor | None = None,
) -> dict[str, Any]:
    """The `cycle`, and the `value`, `low` and `high` of each quantity that could be measured.

    Args:
        model: The fitted one.
        space: Its parameters.
        logs: Of the free ones.
        covariance: Of those logarithms. Without it, `low` and `high` are None.
        spacing: Of the fit's cells; None for one cell.
        cycle: The cycle length to pace at; None for one beat after a rest.
        factors: By which parameters are multiplied, such as the medians of their maps.
        rotor: One that the fit has found.
    """
    names = [*model.parameter_names, *["D_ani", "fibre_angle"] * ("D_ani" in space.names)]
    relevant = {*names, *FITTED_PULSE} - {"fibre_angle", *["D"] * (not spacing)}
    free = [index for index, name in enumerate(space.free) if name in relevant]
    if covariance is None or not np.isfinite(covariance[np.ix_(free, free)]).all():
        free, covariance = [], np.zeros((0, 0))
    axes = Axes.of(covariance[np.ix_(free, free)])
    draws = [
        {name: x * (factors or {}).get(name, 1.0) for name, x in space.params(point).items()}
        for point in logs + axes.offsets @ np.eye(len(logs))[free]
    ]
    found: dict[str, Any] = {"cycle": cycle}
    with np.errstate(all="ignore"):
        with contextlib.suppress(OverBudget):
            for name, values in _paced(model, draws, spacing, cycle):
                found[name] = values
        if rotor:
            own = [{name: x[name] for name in names if name in x} for x in draws]
            found["rotor_period"] = rotor_periods(model, own, rotor, ROTOR_BUDGET)
    known = (name for name in QUANTITIES if name in found and np.isfinite(found[name][0]))
    return {"cycle": found["cycle"], **{name: _entry(axes, found[name]) for name in known}}


def _entry(axes: Axes, values: np.ndarray) -> dict[str, float | None]:
    low, high = axes.interval(values) or (None, None)
    return {"value": float(values[0]), "low": low, "high": high}


def _paced(
    model: Model, draws: Sequence[Params], spacing: float | None, cycle: float | None
) -> Iterator[tuple[str, Any]]:
    """Each quantity as soon as it is known, as the budget may end before the last."""
    across = np.array([x["D"] for x in draws])
    along = across + [x.get("D_ani", 0.0) for x in draws]
    rate = float(model.fastest_rate(draws[0]))
    if not 0 < rate < math.inf:
        return
    cells = 1

    def spacing_for(diffusion: np.ndarray) -> float:
        return max(spacing or 1.0, FINEST * math.sqrt(diffusion[0] / rate))

    def strand(diffusion: np.ndarray) -> Strand:
        """It counts length in cells, so that one compiled program serves every spacing."""
        scaled = diffusion / spacing_for(diffusion) ** 2 * (cells > 1)
        own = [
            {name: x[name] for name in model.parameter_names} | {"D": d}
            for x, d in zip(draws, scaled, strict=True)
        ]
        return Strand(Bench(Simulation(model, Grid((cells,), 1.0)), own, BUDGET))

    if spacing and along[0]:
        wanted = FRONTS * math.sqrt(along[0] / rate) / spacing_for(along)
        cells = int(np.clip(32 * round(wanted / 32), *CELLS))
    cable, pulse = strand(along), None
    if not spacing and (fitted := Pulse.fitted(draws[0])):
        pulse = Pulse(np.array([x[FITTED_PULSE[0]] for x in draws]), fitted.duration)
    cycle = cycle or RESTED * cable.duration
    yield "cycle", cycle
    if not cycle > 2 * (pulse or cable.pulse(1)).duration:
        return
    steady = cable.pace(cycle, pulse)
    speed = steady.speed * spacing_for(along)
    yield from {"apd50": steady.apd50, "apd80": steady.apd80, "speed": speed}.items()
    if np.isnan(steady.apd50[0]) or (cells > 1 and np.isnan(speed[0])):
        return
    if cells > 1 and along[0] > across[0] > 0:
        with contextlib.suppress(OverBudget):
            yield "speed_across", strand(across).pace(cycle).speed * spacing_for(across)
    premature = Premature(cable, steady)
    refractory_period = premature.refractory_period()
    yield from {
        "refractory_period": refractory_period,
        "wavelength": speed * refractory_period,
    }.items()
    yield "restitution_slope", premature.steepest_slope(refractory_period)
