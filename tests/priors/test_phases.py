"""The waves' complex field, and fits that start from the phase prior."""

import jax
import numpy as np
import pytest
import xarray
from support import reference
from support.cases import GUESS, TRUTH, after, write_netcdf

import hpcfit
from hpcfit.errors import Stopped
from hpcfit.inference import harmonics
from hpcfit.io.weight_files import load_network
from hpcfit.priors import phases
from hpcfit.priors.scores import phase_prior_scores
from hpcfit.recipes.electrodes import BetweenElectrodes
from hpcfit.service.fitting import Fit
from hpcfit.service.jobs.job_files import load_job

PERIOD, WAVELENGTH = 14.3, 37.0
Y, X = np.indices((80, 80))
PHASE = np.arctan2(Y - 30.5, X - 44.5) - 2 * np.pi * np.hypot(Y - 30.5, X - 44.5) / WAVELENGTH


def drawn(frames):
    """An Archimedean spiral, on a baseline."""
    return 0.5 + 0.4 * np.cos(PHASE + 2 * np.pi * np.arange(frames)[:, None, None] / PERIOD)


def electrodes(v, count):
    return np.where(
        np.random.default_rng(0).permutation(v[0].size).reshape(v[0].shape) < count, v, np.nan
    )


def test_the_first_harmonic_is_the_phase_at_the_first_frame():
    v = drawn(60)
    assert harmonics.period_of(v) == pytest.approx(PERIOD, rel=0.01)
    v[4:8, 0, 0], v[:9, 0, 1] = np.nan, np.nan
    errors = np.abs(harmonics.first_harmonic(v, PERIOD) - np.exp(1j * PHASE))
    assert np.nanmax(errors) < 1e-6
    assert np.argwhere(np.isnan(errors)).tolist() == [[0, 1]]


def test_aliased_electrodes_give_the_wavelength():
    z = harmonics.first_harmonic(electrodes(drawn(20), 40), PERIOD)
    seen = np.isfinite(z)
    found = phases.likeliest_wavelength(np.argwhere(seen), z[seen], np.geomspace(15, 150, 80))
    assert found == pytest.approx(WAVELENGTH, rel=0.08)


@pytest.mark.parametrize(
    ("frames", "count", "settings", "cause"),
    [
        (50, 80 * 80, {}, "8 to 2048 electrodes"),
        (50, 5, {}, "8 to 2048 electrodes"),
        (20, 50, {}, "2 cycles"),
        (50, 50, {"fit.refine": False}, "combined with fit.refine"),
        (50, 50, {"ensemble.members": 4}, "combined with several members"),
    ],
)
def test_what_the_phase_prior_cannot_serve_is_refused(tmp_path, frames, count, settings, cause):
    v = np.clip(electrodes(2.5 * drawn(frames) - 0.75, count), 0, 1)
    job = load_job(write_netcdf(tmp_path / "v.nc", v), {"learned.phase_prior": True} | settings)
    with pytest.raises(hpcfit.InputError, match=cause):
        Fit.prepare(job)


def test_phases_are_taken_from_a_cycle_without_lost_frames(tmp_path):
    v = np.clip(electrodes(2.5 * drawn(64) - 0.75, 50), 0, 1)
    v[12:20] = np.nan
    fit = Fit.prepare(load_job(write_netcdf(tmp_path / "v.nc", v), {"learned.phase_prior": True}))
    assert BetweenElectrodes(fit.setup).trial_windows()[0].start == 20


@pytest.mark.thorough
def test_the_phase_prior_beats_the_best_linear_estimate():
    scores = phase_prior_scores(load_network("phase-prior"), 3)
    assert scores["error_of_the_mean_draw"] < 0.7 * scores["error_of_kriging"]


@pytest.mark.thorough
def test_a_sheet_of_any_size_ends_where_its_tissue_does():
    prior, keys = load_network("phase-prior"), jax.random.split(jax.random.key(0), 8)
    given = np.dstack([np.cos(PHASE), np.sin(PHASE), 0.3 + 0 * X, 1 + 0 * X])[:65:5, :75:5]
    alone = prior.draw(np.float32(given), keys)
    on_a_canvas = prior.draw(np.float32(np.pad(given, ((0, 11), (0, 9), (0, 0)))), keys)
    np.testing.assert_allclose(alone, on_a_canvas[:, :13, :15], atol=1e-3)


@pytest.mark.thorough
@pytest.mark.long
def test_two_rotors_are_found_between_forty_electrodes_across_a_stop(tmp_path):
    y, x = np.indices((64, 88))
    phase = (np.arctan2(y - 28.5, x - 24.5) + np.arctan2(y - 36.5, x - 62.5)) / (2 * np.pi) % 1
    truth = TRUTH | {"mu2": 0.12}  # with a narrow core, which stays clear of the edge
    start = np.stack([0.95 * (phase < 0.15), 1.8 * ((phase > 0.1) & (phase < 0.5))])
    v = reference.movie(start, truth, dx=0.03, dt=1.75, frames=42, spin_up=50, steps=16)[:, 0]
    settings = {
        "learned.phase_prior": True,
        "model.guess": {"D": GUESS["D"]},
        "model.fix": {name: x for name, x in truth.items() if name != "D"},
        "fit.standard_errors": False,
        "fit.refine_iterations": 30,
        "devices.count": 1,
    }
    fit = Fit.prepare(load_job(write_netcdf(tmp_path / "v.nc", electrodes(v, 40)), settings))
    with pytest.raises(Stopped):
        fit.run(tmp_path / "run", stop_requested=after(4))
    result = fit.run(tmp_path / "run")
    last = xarray.load_dataset(tmp_path / "run" / "result.nc").v_last.values
    assert np.sqrt(np.mean((last - v[-1]) ** 2)) < 0.03
    assert result.parameters["D"] == pytest.approx(TRUTH["D"], rel=0.01)
