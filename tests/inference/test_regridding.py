"""The way from the pixels' grid to a finer one."""

from types import SimpleNamespace

import numpy as np
import pytest
from support.cases import TRUTH
from support.filming import Shoot

import hpcfit
from hpcfit.inference.filtered import Filtered, Moment
from hpcfit.inference.posterior import Unknowns
from hpcfit.inference.regridding import Regridding
from hpcfit.inference.shots import Shot
from hpcfit.inference.trust_region import TrustRegion
from hpcfit.recipes import filtering, finer_cells

PIXELS, PACE = 500, np.array([0.5, 0.25])  # how the logarithm of the speed follows two parameters


def regridded(speed_up, diverges=False, is_free=(True, True)):
    """Made-up shots, which show only the speed. The finer grid's is higher by `speed_up`."""
    slopes, noise = np.random.default_rng(0).normal(size=(2, 3, PIXELS))

    def free_errors(fit, probes, start, _):
        excess = fit.logs @ PACE + speed_up * (fit.cells > 1)
        errors = 0.02 * noise[start.frame] - excess * slopes[start.frame]
        rows = np.vstack([errors, np.outer(probes[:, :2] @ PACE, slopes[start.frame])])
        return rows @ rows.T * (np.nan if diverges and fit.cells > 1 else 1)

    shots = [Moment(n, None) for n in range(3)]
    coarse, fine = (
        Filtered(*map(np.zeros, (2, 4, 0)), cells, None, None, 0.05, None, shots=shots)
        for cells in (1, 2)
    )
    free = np.array([*is_free, *[False] * 4])
    unknowns = Unknowns(free, *(np.full(6, x) for x in (-9.0, 9.0, 0.0, 1.0)))
    filter_ = SimpleNamespace(free_errors=free_errors, precision=lambda _: np.ones(PIXELS))
    region = TrustRegion(radius=0.3, largest=0.3, iterations=6, detours=0)
    regridding = Regridding(
        shot=Shot(1, 0.02), tolerated=0.04, enough=1.05, least_gain=0.02, region=region
    )
    point = regridding.point(filter_, coarse, fine, unknowns)
    assert not (point[2:].any() or coarse.point.any() or fine.point.any())
    return point[:2]


def test_the_shortest_move_that_restores_the_pace_is_taken():
    assert regridded(0.25) == pytest.approx(-0.25 * PACE / (PACE @ PACE), abs=0.01)
    assert regridded(0.25, is_free=(True, False)) == pytest.approx([-0.5, 0], abs=0.01)


@pytest.mark.parametrize(
    "case",
    [
        dict(speed_up=0.03),
        dict(speed_up=0.25, diverges=True),
        dict(speed_up=1, is_free=[False] * 2),
    ],
    ids=["slight", "diverging", "nothing free"],
)
def test_nothing_moves_without_need_or_means(case):
    assert not regridded(**case).any()


@pytest.mark.thorough
def test_a_front_that_the_pixels_do_not_resolve_starts_nearer_on_finer_cells(monkeypatch):
    truth = TRUTH | {"D": 0.0003}
    shoot = Shoot(truth, pixels=32, cells=4, spin_up=40, frames=62, ahead=1, noise=0.03)
    on_finer_cells, speeds = filtering.on_finer_cells, []

    def watched(filters, estimate, cells):
        space = filters.setup.inputs.space
        fits = estimate.filtered, on_finer_cells(filters, estimate, cells)
        assert fits[1].stencil == 9  # the film's own cells are too fine to show its five points
        for fit in fits:
            found = space.params(fit.logs)
            speeds.append(np.sqrt(found["D"] * found["k"]) * (1 - 2 * found["a"]))
        raise InterruptedError

    # This film's added error is 0.04, so rounding would decide whether it counts as tolerated.
    monkeypatch.setattr(
        finer_cells, "Regridding", lambda **x: Regridding(**x | {"tolerated": 0.02})
    )
    monkeypatch.setattr(filtering, "on_finer_cells", watched)
    counts = shoot.film(np.random.default_rng(0)).counts
    with pytest.raises(InterruptedError):
        hpcfit.fit(counts, dx=shoot.dx, dt=shoot.dt, guess=truth, members=1, devices=1)
    exact = np.sqrt(truth["D"] * truth["k"]) * (1 - 2 * truth["a"])  # of a front in rested tissue
    coarse, fine = np.log(np.divide(speeds, exact))
    assert coarse > 0.1 and abs(fine) < coarse / 2
