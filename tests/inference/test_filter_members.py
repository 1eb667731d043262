"""The members' noise, and what passes between their grid and the estimate's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import hpcfit
from hpcfit.inference import kalman
from hpcfit.inference.localisation import Localisation
from hpcfit.inference.model_error import Noise
from hpcfit.inference.sheet import Lanes, Sheet

PIXELS = (10, 14)


def sheet_of(cells, tissue=None):
    mask = None if tissue is None else tissue.repeat(cells, 0).repeat(cells, 1)
    grid = hpcfit.Grid([cells * n for n in PIXELS], 0.03 / cells, mask)
    simulation = hpcfit.Simulation("aliev-panfilov", grid, "rk4")
    return Sheet(simulation, hpcfit.Grid(PIXELS), (), 4, simulation.model.parameter_names, cells, 1)


def places(cells):
    return (np.indices([cells * n for n in PIXELS]) + 0.5) / cells


def shifts_of(sheet, state):
    """Alike all over the sheet."""
    lane = Lanes(np.array([p.default for p in sheet.simulation.model.parameters]), (), ())
    everywhere, key = Localisation(4, 1e4), jax.random.key(0)
    return np.asarray(Noise(1, 1, 0, 0).drawn(key, 8, everywhere, sheet, lane, jnp.asarray(state)))


@pytest.mark.parametrize("cells", [3, 4, 6])
def test_a_coarser_grid_takes_the_means(cells):
    values = np.random.default_rng(0).random(places(cells).shape, "f4")
    sixths = values.repeat(12 // cells, 1).repeat(12 // cells, 2)
    expected = sixths.reshape(2, 20, 6, 28, 6).mean((2, 4))
    found = sheet_of(2).taken_from(sheet_of(cells), jnp.asarray(values))
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("cells", [3, 4, 6])
def test_a_finer_grid_keeps_a_slope(cells):
    found = sheet_of(cells).taken_from(sheet_of(2), jnp.asarray(places(2)))
    np.testing.assert_allclose(found[:, 2:-2, 2:-2], places(cells)[:, 2:-2, 2:-2], atol=1e-4)


@pytest.mark.parametrize(("old", "new"), [(2, 3), (3, 2)])
def test_nothing_comes_in_from_beyond_the_tissue(old, new):
    tissue = np.hypot(*(places(1) - 5)) < 4
    source, target = sheet_of(old, tissue), sheet_of(new, tissue)
    found = target.taken_from(source, jnp.where(source.simulation.geometry.mask, 0.3, 2.0))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found[target.simulation.geometry.mask], 0.3, atol=1e-4)


def test_the_noise_can_move_a_rotor_as_a_whole():
    y, x = places(4) - 6
    turn, core = np.arctan2(y, x), np.tanh(np.hypot(y, x) / 2)
    state = 0.5 + 0.5 * core * np.array([np.cos(turn), np.sin(turn)])
    move = ndimage.shift(state, (0, 0.1, -0.2), mode="nearest") - state
    inner = np.s_[..., 2:-2, 2:-2]
    members = shifts_of(sheet_of(4), state)[inner].reshape(8, -1)
    left = np.linalg.lstsq(members.T, move[inner].ravel(), rcond=1e-3)[0] @ members
    assert np.linalg.norm(left - move[inner].ravel()) < 0.05 * np.linalg.norm(move[inner])


@pytest.mark.parametrize("lost", [0, 0.2])
def test_the_members_spread_only_where_the_errors_exceed_the_noise(lost):
    """They all agree, so the update leaves nothing but their new noise."""
    sheet, noise = sheet_of(1), Noise(0, 0, 1, 0)
    lane = Lanes(np.array([p.default for p in sheet.simulation.model.parameters]), (), ())
    unused = dict.fromkeys(["settled", "doubt", "gross", "tether", "most_noise"], 1)
    unused |= dict(first=noise, reach=0, spreads=(0, 1), adaptation=0)
    settings = kalman.KalmanSettings(
        64, 1, Localisation(4, 2), added=noise, unexpected=4, astray_width=1, **unused
    )
    members = jnp.full((64, 2, *PIXELS), 0.5)
    observed = np.random.default_rng(0).normal(0.5, 0.01, PIXELS)
    observed[:, :4] += lost
    ensemble, innovations = jax.jit(kalman.assimilate, static_argnums=0)(
        settings,
        kalman.Sheets(sheet, sheet),
        lane,
        kalman.Ensemble(members[:1], members, 0.002),
        (members[:1, 0], members[:, 0]),
        observed.astype("f4"),
        np.full(PIXELS, 0.01**-2, "f4"),
        jax.random.key(0),
    )
    spread, beyond = ensemble.members[:, 0].std(0), np.sqrt(max(0, lost**2 - 0.04**2))
    assert spread[:, 10:].mean() == pytest.approx(0.002, rel=0.15)
    assert spread[:, :2].mean() == pytest.approx(np.hypot(0.002, beyond), rel=0.15)
    assert np.sqrt(innovations.astray[:, :2].mean()) == pytest.approx(beyond, abs=0.01)


def test_the_tissues_edge_is_no_front():
    tissue = np.hypot(*(places(1) - 5)) < 4
    state = np.array([0 * tissue, np.where(tissue, 0, 2.0)])
    assert not shifts_of(sheet_of(1, tissue), state)[..., tissue].any()
