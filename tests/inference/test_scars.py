"""The map of the diffusion that the filter finds."""

import dataclasses

import numpy as np
import pytest
from support.cases import GUESS, TRUTH
from support.filming import Shoot, unexplained

import hpcfit
from hpcfit.inference.conduction import Conduction, next_map
from hpcfit.recipes.filters import MAPS

Y, X = np.indices((40, 48))
RADIUS = np.hypot(Y - 20, X - 16)


def mapped(truth, gain, passes=6):
    """From evidence that is each pixel's own error, with noise."""
    found, rng = Conduction.even(truth.shape), np.random.default_rng(0)
    information = 100.0 * np.isfinite(gain)
    for _ in range(passes):
        pull = information * (truth - found.logs + 0.1 * rng.standard_normal(truth.shape))
        found = next_map(MAPS, found, pull, information, gain)
    return found


def test_a_scar_keeps_its_edge_and_even_tissue_stays_even():
    found = mapped(-1.0 * (RADIUS < 10), np.ones(Y.shape))
    assert found.logs[RADIUS < 7] == pytest.approx(-1, abs=0.1)
    assert np.abs(found.logs[RADIUS > 14]).max() < 0.04
    assert mapped(np.zeros(Y.shape), np.ones(Y.shape)).contrast < 0.02


def test_a_silent_patch_is_dead_only_in_slow_tissue():
    hidden = np.hypot(Y - 20, X - 40) < 6
    found = mapped(-1.0 * (RADIUS < 12), np.where((RADIUS < 3) | hidden, np.nan, 1))
    assert found.dead[RADIUS < 2].all() and not found.dead[RADIUS > 4].any()
    assert found.errors[20, 40] > 3 * np.median(found.errors)


@pytest.mark.long
def test_a_filmed_scar_is_found_and_its_rotor_forecast():
    def scar(y, x):
        return np.interp(np.hypot(y - 0.1, x + 0.25), [0.13, 0.19], [0.4, 1])

    shoot = Shoot(TRUTH, pixels=64, cells=3, spin_up=40, frames=70, ahead=40, noise=0.03)
    film = dataclasses.replace(shoot, scar=scar).film(np.random.default_rng(0))
    settings = {"tissue.refine": 2}
    options = {"dx": shoot.dx, "dt": shoot.dt, "guess": GUESS, "members": 1, "devices": 1}
    result = hpcfit.fit(film.counts, **options, settings=settings)
    found = result.read("D_map") < 0.7 * result.parameters["D"]
    real = scar(*(np.indices((64, 64)) + 0.5) / 64 - 0.5) < 0.7
    assert 2 * (found & real).sum() / (found.sum() + real.sum()) > 0.85
    assert result.parameters["D"] == pytest.approx(TRUTH["D"], rel=0.15)
    assert unexplained(result.forecast(shoot.ahead).v.values, film.future) < 0.05
