"""A filtered fit in the terms that its reader knows."""

import copy
import dataclasses
from typing import Any

import numpy as np

from hpcfit.geometry.fibre_map import with_fibre_map
from hpcfit.inference.estimate import Covariance, Estimate
from hpcfit.inference.space import ParameterSpace
from hpcfit.models.fibres import ANGLE, fibre_parameters
from hpcfit.recipes.inputs import Inputs


def as_reported(inputs: Inputs, estimate: Estimate) -> tuple[ParameterSpace, Estimate]:
    """Fibres that the filter found become `D` across them, `D_ani` and their mean `fibre_angle`."""
    space, fit = inputs.spaces[estimate.model], estimate.filtered
    if fit is None or not fit.fibres.size:
        return space, estimate
    anywhere = (1e-300, np.inf), (-np.inf, np.inf)
    wider = dataclasses.replace(
        space,
        declared=(*space.declared, *fibre_parameters(inputs.models[estimate.model], angle=True)),
        free=(*space.free, "D_ani", ANGLE.name),
        bounds=(*space.bounds, *anywhere),
        starts=(*space.starts, *anywhere),
    )

    def logs_at(point: np.ndarray) -> np.ndarray:
        logs, _, fibres = fit.split(point)
        params = with_fibre_map(space.params(logs), fibres[:2], (1, 1))
        # An angle wraps round at right angles to x, where a difference must not.
        angle = params[ANGLE.name] + 180 * round((middle - params[ANGLE.name]) / 180)
        return wider.logs({**params, ANGLE.name: angle}[name] for name in wider.free)

    middle = np.degrees(np.arctan2(fit.fibres[1], fit.fibres[0]) / 2)
    logs, difference = logs_at(fit.point), 1e-6
    slopes = np.array([logs_at(fit.point + x) - logs for x in difference * np.eye(len(fit.point))])
    members = copy.deepcopy(estimate.members)
    isotropic = np.tile([-np.inf, 0], (len(members), 1))
    members.start, members.logs = (np.hstack([x, isotropic]) for x in (members.start, members.logs))
    members.logs[members.best] = logs
    matrix = slopes.T @ fit.total_covariance @ slopes / difference**2
    covariance = estimate.covariance and Covariance(matrix, "filter", fit.scatter)
    return wider, dataclasses.replace(estimate, members=members, covariance=covariance)


def instrument_and_grid(inputs: Inputs, estimate: Estimate) -> dict[str, Any]:
    """The blur is in the input's pixels, and the exposure in frame intervals."""
    fit, survey, space = estimate.filtered, inputs.survey, inputs.spaces[estimate.model]
    if fit is None or survey.counts is None:
        return {}
    binning = survey.counts.spacing[0] / survey.pixels.spacing[0]
    blur, exposure = np.sqrt(np.maximum(fit.optics[:2], 0)).tolist()
    errors = () if fit.grid_error is None else zip(space.free, fit.grid_error, strict=False)
    return {
        "camera": {"blur": blur * binning, "exposure": exposure},
        "grid": {
            "cells_per_pixel": fit.cells / binning,
            "relative_errors": {n: float(x) for n, x in errors if n in space.reported(fit.logs)},
        },
    }
