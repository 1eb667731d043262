"""Brings several recordings of one tissue onto the same cells, models and ranges."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

from hpcfit.errors import InputError
from hpcfit.inference.sharing import with_common_ranges
from hpcfit.measurements.recording import Recording
from hpcfit.preparation.wave_path import WavePath
from hpcfit.recipes.inputs import Inputs, Request, make_inputs, patch_of
from hpcfit.recipes.options import Options
from hpcfit.recipes.sources import Paced, UnevenlyPaced

SAME_SIZE = 0.01  # of a pixel, which files round differently
UNLIKE = 8.0  # the ratio of two durations that no rate or drug gives, but a wrong unit does


def matched_inputs(requests: Sequence[Request]) -> list[Inputs]:
    """Refuses recordings that cannot be of one tissue, seen in one way."""
    first = requests[0]
    _check_options(first.options)
    for request in requests:
        for cause in _mismatches(first.recording, request.recording):
            raise _refusal(first.recording, request.recording, cause)
    each = [_inputs(first, None)]
    each += (_inputs(request, each[0]) for request in requests[1:])
    for inputs in each:
        if is_paced(each) and not (inputs.recording.shape or is_paced([inputs])):
            raise InputError(
                f"{inputs.as_read.name}: the other traces are paced, and no two beats were found "
                "in this one; check it with hpcfit inspect, or give its stimulus"
            )
        _check_survey(each[0], inputs)
    # What one recording's signal needs, the others get too.
    sole = next((name for x in each for name in x.models if len(x.models) == 1), None)
    has_fibres = any("D_ani" in inputs.space.names for inputs in each)
    for number, inputs in enumerate(each):
        model = {"name": sole} if sole and sole not in inputs.models else {}
        tissue = {"anisotropic": True} if has_fibres and "D_ani" not in inputs.space.names else {}
        if model or tissue:
            each[number] = _inputs(requests[number], each[0], model=model, tissue=tissue)
    each = _with_common_models(_on_one_path(each))
    for name in set(first.options.model.separate or ()).difference(*(x.space.free for x in each)):
        raise InputError(
            f"model.separate: {name} is not fitted here; if it can be, add --free {name}"
        )
    return each


def is_paced(each: Sequence[Inputs]) -> bool:
    """Whether any of them shows only the rates that were imposed on it."""
    return any(isinstance(x.source, Paced) or x.options.stimulus for x in each)


def _inputs(request: Request, first: Inputs | None, **changes: dict[str, Any]) -> Inputs:
    """With changes to some tables. No margin is added, as each rotor would ask for another."""
    options = request.options
    changes["tissue"] = {"enlarge": False} | changes.get("tissue", {})
    # The other recordings test a model better than a last cycle does, which may hold the S2 beat.
    changes["fit"] = {"hold_back": options.fit.hold_back or 0}
    tables = {name: getattr(options, name).model_copy(update=x) for name, x in changes.items()}
    options, cells = options.model_copy(update=tables), first.survey.cells if first else None
    return make_inputs(dataclasses.replace(request, options=options, cells=cells))


def _check_options(options: Options) -> None:
    others = {
        "fit.method = adam": options.fit.method == "adam",
        "fit.ladder": options.fit.ladder,
        "fit.standard_errors = false": not options.fit.standard_errors,
        "tissue.enlarge": options.tissue.enlarge is True,
        "a learned part": options.learned.is_used,
    }
    for name in (name for name, is_set in others.items() if is_set):
        raise InputError(f"further: several recordings cannot be fitted with {name}")


def _mismatches(first: Recording, other: Recording) -> Iterator[str]:
    if other.cloud or len(other.shape) > 2:
        raise InputError(
            f"{other.name}: only traces, cables and sheets can be fitted together; fit it alone"
        )
    if first.shape != other.shape:
        remedy = "crop them alike" if len(first.shape) == len(other.shape) else "fit each alone"
        yield f"it is {_size(other)}, and that is {_size(first)}; {remedy}"
    for kind in first.units.keys() & other.units.keys():
        if first.units[kind] != other.units[kind]:
            yield f"its {kind} is in {other.units[kind]}, and not {first.units[kind]}; convert one"
    for own, usual in zip(other.spacing, first.spacing, strict=True):
        if not math.isclose(own, usual, rel_tol=SAME_SIZE):
            yield f"its pixels are {own:.4g} apart, and not {usual:.4g}; --dx overrules that"


def _check_survey(first: Inputs, other: Inputs) -> None:
    own, usual = (inputs.survey.scales.duration for inputs in (other, first))
    if not 1 / UNLIKE < own / usual < UNLIKE:
        cause = f"its beats last {own:.3g}, and not about {usual:.3g}; check each frame interval"
        raise _refusal(first.as_read, other.as_read, cause)
    if other.recording.shape != first.recording.shape:
        cause = "only one of them is binned as a camera's movie; set recording.bin"
        raise _refusal(first.as_read, other.as_read, cause)
    if other.survey.speeds:
        raise InputError(f"{other.as_read.name}: a motion signal can only be fitted alone")


def _refusal(first: Recording, other: Recording, cause: str) -> InputError:
    return InputError(f"{other.name}: it does not match {first.name}: {cause}")


def _size(recording: Recording) -> str:
    return f"{' x '.join(map(str, recording.shape))} pixels" if recording.shape else "one trace"


def _on_one_path(each: list[Inputs]) -> list[Inputs]:
    """A cable stands in for the sheets only if one serves them all, as they share its diffusion."""
    first, paths = each[0], []
    for inputs in each:
        if first.path and inputs.path and isinstance(inputs.source, UnevenlyPaced):
            pacing, scales = inputs.source.pacing, first.survey.scales
            paths.append(WavePath.of(inputs.recording, pacing, scales, like=first.path))
    if len(paths) == len(each) and all(paths):
        pairs = zip(each, filter(None, paths), strict=True)
        return [dataclasses.replace(x, path=path, patch=path.cable) for x, path in pairs]
    return [
        dataclasses.replace(x, path=None, patch=patch_of(x.survey, x.source, x.driven))
        if x.path
        else x
        for x in each
    ]


def _with_common_models(each: list[Inputs]) -> list[Inputs]:
    """Where the first recording goes ahead alone, only it can try a model in reserve."""
    names = [name for name in each[0].models if all(name in inputs.models for inputs in each)]
    spaces = {name: with_common_ranges([x.spaces[name] for x in each]) for name in names}
    keeps_reserve = each[0].reserve in names and not is_paced(each)
    return [
        dataclasses.replace(
            inputs,
            models={name: inputs.models[name] for name in names},
            spaces={name: spaces[name][number] for name in names},
            reserve=inputs.reserve if keeps_reserve else None,
        )
        for number, inputs in enumerate(each)
    ]
