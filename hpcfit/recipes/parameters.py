"""Which parameters a fit frees, between what bounds, and where it starts them."""

from collections.abc import Mapping, Sequence

from hpcfit.errors import InputError
from hpcfit.inference.space import ParameterSpace
from hpcfit.models import FOLLOWERS_PARAMETERS, all_models
from hpcfit.models.parameters import Parameter, Range
from hpcfit.preparation.scales import Scales
from hpcfit.recipes.options import ModelSettings

# Around the default of a parameter that declares no ranges: as a factor, and in its unit.
BOUNDS, STARTS = (30.0, 3.0), (2.0, 0.5)


def parameter_space(
    declared: Sequence[Parameter],
    scales: Scales,
    guesses: Sequence[Mapping[str, float]],
    settings: ModelSettings,
) -> ParameterSpace:
    bounds, names = settings.bounds, [p.name for p in declared]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"parameters: two are named '{twice[0]}'; rename your own")

    def in_units(p: Parameter, span: Range | None, reach: Range) -> Range:
        if span is None:
            return _around(p, p.default, reach)
        unit = scales.duration**p.time_power * scales.wavelength**p.length_power
        return span[0] * unit, span[1] * unit

    def bounds_of(p: Parameter) -> Range:
        low, high = bounds.get(p.name) or in_units(p, p.bounds, BOUNDS)
        for value in (guess[p.name] for guess in guesses if p.name in guess):
            if low <= value <= high:
                continue
            if p.name in bounds:
                raise InputError(
                    f"the guess {p.name} = {value} is outside model.bounds, {low} to {high}"
                )
            room = _around(p, value, (2, 1))
            low, high = min(low, room[0]), max(high, room[1])
        return low, high

    named = {name for guess in guesses for name in guess} | set(bounds)
    for p in declared:
        if p.tied_to and p.name not in settings.free and p.name in named:
            raise InputError(
                f"model: {p.name} follows {p.tied_to} unless freed; add --free {p.name}"
            )
    fitted = [
        p
        for p in declared
        if (not p.tied_to or p.name in settings.free) and p.name not in settings.fix
    ]
    return ParameterSpace(
        tuple(declared),
        free=tuple(p.name for p in fitted),
        fixed=tuple(settings.fix.items()),
        bounds=tuple(bounds_of(p) for p in fitted),
        starts=tuple(bounds.get(p.name) or in_units(p, p.starts, STARTS) for p in fitted),
    )


def check_signs(declared: Sequence[Parameter], settings: ModelSettings) -> None:
    """Only a parameter with a unit may be negative. Our time constants may not even be 0."""
    ours = [
        *FOLLOWERS_PARAMETERS,
        *(p for model in all_models().values() for p in model.parameters),
    ]
    lows = {name: low for name, (low, _) in settings.bounds.items()}
    for table, values in (("guess", settings.guess), ("bounds", lows), ("fix", settings.fix)):
        for p in (p for p in declared if p.name in values and not p.unit):
            may_vanish = table == "fix" and not (p.time_power == 1 and p in ours)
            if values[p.name] < 0 or (values[p.name] == 0 and not may_vanish):
                raise InputError(f"model: {table}.{p.name} should be greater than 0")


def _around(parameter: Parameter, value: float, reach: Range) -> Range:
    if parameter.unit:
        return value - reach[1] * parameter.unit, value + reach[1] * parameter.unit
    if value <= 0:
        raise InputError(
            f"parameters: {parameter.name} is not positive, so a fit cannot move its logarithm; "
            "give the Parameter a unit, or fix it"
        )
    return value / reach[0], value * reach[0]
