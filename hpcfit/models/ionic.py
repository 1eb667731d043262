"""A model that was read from a file, with what its first beat says of its scales."""

import dataclasses
import functools
import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hpcfit.models.equations import (
    Equations,
    Rates,
    Term,
    evaluate,
    in_order,
    leaf,
    parameters_in,
    substituted,
    term,
    values_of,
)
from hpcfit.models.first_beat import Beat, first_beat
from hpcfit.models.model import Field, Model, largest
from hpcfit.models.parameters import Parameter, Params
from hpcfit.models.singularities import VOLTAGE, bridged

DIFFUSION = Parameter("D", 0.1, (1e-7, 10), (0.001, 0.03), time_power=-1, length_power=2)  # mm2/ms
UPSTROKE_STEPS = 20  # at its steepest slope; the peak is then within a millivolt or so
EXPLICIT_DECAY = 0.5  # the most that the voltage's own decay rate x the time step may be
GATE_DECAY = 0.002  # below it, Euler's step is within 0.1% of the exponential one
REFRACTORY = 0.7  # of the repolarisation: the inward currents are over, and have yet to recover

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stiffness:
    """One over the time step, which shortens as parameters raise the membrane's `conductance`."""

    usual: float
    conductance: Term = dataclasses.field(repr=False)  # over its usual value

    def __call__(self, params: Params) -> Any:
        xp = jnp if any(isinstance(x, jax.Array) for x in params.values()) else np
        return self.usual * largest(1.0, evaluate(self.conductance, (), params, xp))


@dataclass(frozen=True, repr=False)
class IonicModel(Model):
    """`gates` are the indices of the fields that take an exponential step.

    `height` and `duration` are those of its first action potential.
    """

    gates: tuple[int, ...] = ()
    height: float = 1.0
    duration: float = 1.0

    def __repr__(self) -> str:
        return f"<Model {self.name}: {len(self.fields)} fields, {len(self.parameters)} parameters>"


def height_of(model: Model) -> float:
    return model.height if isinstance(model, IonicModel) else 1.0


def ionic_model(name: str, equations: Equations) -> IonicModel:
    """In ms and mV, with the file's constants as its parameters."""
    equations = bridged(equations.with_fixed(_switches(equations)))
    beat = first_beat(equations)
    _check_precision(equations, beat)
    rate = max(
        UPSTROKE_STEPS * beat.rates[0].max() / beat.height, beat.decay[0].max() / EXPLICIT_DECAY
    )
    behind = beat.state_at(REFRACTORY)
    fields = [Field("v", beat.rest, beat.rest, (beat.rest, beat.rest + beat.height))]
    for index, (field, rest) in list(enumerate(equations.initial.items()))[1:]:
        fields.append(Field(field, rest, float(behind[index]), _limits(beat.states[index])))
    constants = (
        Parameter(name, value, unit=None if value > 0 else abs(value) / 2 or 1.0)
        for name, value in equations.constants.items()
    )
    is_gate = beat.decay.max(1) > GATE_DECAY * rate
    return IonicModel(
        name,
        fields,
        (DIFFUSION, *constants),
        Rates(equations.rates),
        Stiffness(float(rate), _conductance(equations, beat)),
        gates=tuple(index for index in range(1, len(fields)) if is_gate[index]),
        height=beat.height,
        duration=float(beat.times[-1]),
    )


def in_heights(model: IonicModel, kept: frozenset[str]) -> IonicModel:
    """For a fit: v runs from 0 to 1, and only D and the `kept` parameters remain."""
    return _in_heights(model, kept & set(model.parameter_names) | {"D"})


@functools.cache  # a model is a key of JAX's caches
def _in_heights(model: IonicModel, kept: frozenset[str]) -> IonicModel:
    assert isinstance(model.rates, Rates) and isinstance(model.stiffness, Stiffness)
    fixed: Mapping[Term, Term] = {
        leaf("parameter", p.name): leaf("number", p.default)
        for p in model.parameters
        if p.name not in kept
    }
    millivolts = term("add", term("mul", VOLTAGE, model.height), model.fields[0].rest)
    dv, *others = substituted(model.rates.terms, {**fixed, VOLTAGE: millivolts})
    return dataclasses.replace(
        model,
        fields=(Field("v", 0.0, 0.0, (0.0, 1.0)), *model.fields[1:]),
        parameters=[p for p in model.parameters if p.name in kept],
        rates=Rates((term("mul", dv, 1 / model.height), *others)),
        stiffness=Stiffness(
            model.stiffness.usual, substituted([model.stiffness.conductance], fixed)[0]
        ),
        height=1.0,
    )


def _switches(equations: Equations) -> set[str]:
    """Constants that choose between equations, such as a cell's type, are no parameters."""
    choices = (x.arguments[0] for x in in_order(equations.rates) if x.operation == "where")
    return parameters_in(choice for choice in choices if not choice.fields)


def _check_precision(equations: Equations, beat: Beat) -> None:
    constants = {name: np.float32(value) for name, value in equations.constants.items()}
    with np.errstate(all="ignore"):
        single = values_of(in_order(equations.rates), np.float32(beat.states), constants)
    for name, rate, exact in zip(equations.initial, equations.rates, beat.rates, strict=True):
        allowed = 0.05 * np.abs(exact) + 1e-4 * np.abs(exact).max()
        if np.mean(np.abs(single[rate] - exact) <= allowed) < 0.9:
            log.warning(
                "The model's rate of %s is wrong in float32. Set JAX_ENABLE_X64=1 to run it with "
                "hpcfit.Simulation, or rescale its equations.",
                name,
            )


def _limits(values: np.ndarray) -> tuple[float, float]:
    low = 0.5 * float(values.min()) if values.min() >= 0 else -math.inf
    return low, 1.0 if values.max() <= 1.001 else math.inf


def _conductance(equations: Equations, beat: Beat) -> Term:
    """-d(dV/dt)/dV where the beat has it largest, as a function of the parameters."""
    state = beat.states[:, beat.decay[0].argmax()]
    held = {leaf("field", index): leaf("number", float(x)) for index, x in enumerate(state)}
    below, above = (
        substituted(equations.rates[:1], held | {VOLTAGE: leaf("number", float(state[0] + x))})[0]
        for x in (-1, 1)
    )
    fall = term("sub", below, above)
    usual = float(evaluate(fall, (), equations.constants))
    return term("mul", fall, 1 / usual) if usual > 0 else leaf("number", 1.0)
