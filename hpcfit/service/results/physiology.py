"""A fit's tissue as the protocols take it, and what they measure on it."""

import logging
import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from hpcfit.geometry.view import FieldOfView
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.space import ParameterSpace
from hpcfit.parallel.processes import from_leader
from hpcfit.preparation.resampling import refined
from hpcfit.protocols.physiology import physiology
from hpcfit.protocols.restitution import cable_spacing
from hpcfit.protocols.rotor import Rotor
from hpcfit.recipes.inputs import Inputs
from hpcfit.service.results.findings import Findings

log = logging.getLogger(__name__)


def physiology_of(
    inputs: Inputs, space: ParameterSpace, estimate: Estimate, findings: Findings
) -> dict[str, Any]:
    """The `space` and the `estimate` are as reported. Every process takes part."""
    fit, counts = estimate.filtered, inputs.survey.counts
    view = refined(counts, fit.cells) if fit and counts else inputs.recording
    factors = {} if fit else _median_factors(space, estimate, view)
    rotor = _rotor(inputs, estimate, findings, view)

    def measure() -> dict[str, Any]:
        model, logs = inputs.models[estimate.model], estimate.logs
        covariance = estimate.covariance.matrix if estimate.covariance else None
        spacing, cycle = cable_spacing(view), _cycle(inputs, findings)
        try:
            return physiology(model, space, logs, covariance, spacing, cycle, factors, rotor)
        except Exception as error:  # a model is the user's code, and the fit itself is done
            log.warning("The fitted model's physiology could not be measured: %s", error)
            return {"cycle": cycle}

    return from_leader(measure)


def _cycle(inputs: Inputs, findings: Findings) -> float | None:
    """None where the recording holds one beat, and its own length has stood in for a period."""
    survey, period = inputs.survey, float(findings.skill.period * inputs.recording.dt)
    if survey.pacing or not math.isclose(period, survey.scales.cycle):
        return period
    return float(findings.waves.period) if math.isfinite(findings.waves.period) else None


def _median_factors(
    space: ParameterSpace, estimate: Estimate, view: FieldOfView
) -> dict[str, float]:
    """Of the maps. The filter's map needs none, as its D is that of the median pixel."""
    if estimate.maps is None:
        return {}
    tissue = ... if view.mask is None else view.mask
    maps = space.named_maps(_on_host(estimate.maps, view))
    return {name: math.exp(np.median(logs[tissue])) for name, logs in maps.items()}


def _rotor(
    inputs: Inputs, estimate: Estimate, findings: Findings, view: FieldOfView
) -> Rotor | None:
    waves, fit, mask = findings.waves, estimate.filtered, view.mask
    if inputs.survey.pacing or not (view.is_sheet and waves.tracks.size and waves.period > 0):
        return None
    state = fit.anchor.state if fit and fit.anchor else None
    if not fit and estimate.state is not None:
        state = _on_host(estimate.state, view)
    if fit and fit.conduction:  # a rotor may turn round a scar
        alive = np.kron(~fit.conduction.dead, np.ones((fit.cells, fit.cells), bool))
        mask = alive if mask is None else alive & mask
    return Rotor(float(waves.period), state, view.spacing, mask, estimate.stencil)


def _on_host(values: Array, view: FieldOfView) -> np.ndarray:
    """The best member's, without the padding of a split tissue."""
    if jax.process_count() > 1:
        values = multihost_utils.process_allgather(values, tiled=True)
    return np.asarray(values)[0][(slice(None), *view.everywhere)]
