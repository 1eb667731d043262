"""What the filter starts from on a finer grid, with the numbers and their reasons."""

import dataclasses
import math

import numpy as np

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.filtered import Filtered, Moment
from hpcfit.inference.regridding import Regridding
from hpcfit.inference.shots import Shot
from hpcfit.inference.trust_region import TrustRegion, least_squares
from hpcfit.recipes.filters import Filters

SHOTS = 3
# In cycles. In a longer shot, a front that is a quarter too fast would not overlap the data's.
LENGTH = 1 / 7
DIFFERENCE = 0.02  # of a probe; it moves a front by a tenth of its width
STENCIL_MARGIN = 1.015  # the ratio of two losses; one shot's noise gives as much


def on_finer_cells(filters: Filters, estimate: Estimate, cells: int) -> Filtered:
    """After the first of these, the grids' own errors say how far to move."""
    inputs, fit = filters.setup.inputs, filters.on_cells(estimate, cells)
    if fit.grid_error is not None or not inputs.options.tenth_defaults:
        return fit
    assert estimate.filtered
    coarse = dataclasses.replace(estimate.filtered, shots=estimate.filtered.shots[-SHOTS:])
    shots = [Moment(x.frame, filters.regridded(x.state, coarse.cells, cells)) for x in coarse.shots]
    regridding = Regridding(
        shot=Shot(math.ceil(LENGTH * inputs.survey.cycle), DIFFERENCE),
        tolerated=0.04,  # the members' noise covers that
        enough=1.05,
        least_gain=0.02,
        region=TrustRegion(radius=0.3, largest=0.3, iterations=6, detours=0),
    )
    fine, unknowns = dataclasses.replace(fit, shots=shots), filters.model_unknowns(estimate, fit)
    fine.move(regridding.point(filters(estimate), coarse, fine, unknowns))
    is_unresolved = not np.array_equal(fine.point, fit.point)
    is_open = inputs.options.tissue.stencil == "auto" and fit.stencil != 5 and not fit.fibres.size
    if is_unresolved and is_open:
        fine.stencil = _stencil(filters, estimate, fine)
    return dataclasses.replace(fine, shots=[])


def _stencil(filters: Filters, estimate: Estimate, fit: Filtered) -> int:
    """Where the grid shapes the front, another solver's stencil shows even through noise."""
    shot = Shot(math.ceil(2 * LENGTH * filters.setup.inputs.survey.cycle), DIFFERENCE)
    is_free = filters.model_unknowns(estimate, fit).is_free

    def reachable_loss(stencil: int) -> float:
        trial = dataclasses.replace(fit, stencil=stencil)
        products = np.sum(
            [shot.products(filters(estimate), trial, is_free, x) for x in fit.shots], 0
        )
        return least_squares(products)[1] if np.isfinite(products).all() else math.inf

    return 5 if STENCIL_MARGIN * reachable_loss(5) < reachable_loss(9) else 9
