"""Pacing, rotors and motion signals, in movies drawn from formulas."""

import numpy as np
import pytest
from support.cases import write_netcdf
from support.drawn import beats, rotor

from hpcfit.analysis.waves import Waves
from hpcfit.service.jobs.job_files import load_job
from hpcfit.service.unpacking import unpack


def observed(tmp_path, movie, **settings):
    return unpack(load_job(write_netcdf(tmp_path / "movie.nc", movie, 0.5, 2.0), settings)).survey


@pytest.mark.parametrize("site", [(20, 9), (12, -15)], ids=["inside", "outside"])
def test_pacing_is_found_with_its_period_phase_and_site(tmp_path, site):
    distance = np.hypot(*(np.indices((32, 40)) - np.reshape(site, (2, 1, 1))))
    movie = beats(11 + distance / 1.5, period=61.3, frames=260)
    movie += 0.05 * np.random.default_rng(0).standard_normal(movie.shape)
    pacing = observed(tmp_path, movie).pacing
    assert pacing.period == pytest.approx(2 * 61.3, rel=1e-3)
    assert pacing.phase == pytest.approx(2 * (11 + distance.min() / 1.5), abs=3)
    assert pacing.site == pytest.approx(np.multiply(site, 0.5), abs=0.7)
    assert pacing.inside == (site[1] > 0)
    assert pacing.entry[distance < distance.min() + 2].all()
    assert pacing.entry.mean() < 0.2


def test_alternans_does_not_tilt_the_period(tmp_path):
    """Four beats, of which every second one is a frame late."""
    arrival, frames = 11 + np.hypot(*np.indices((24, 24))) / 2, np.arange(240).reshape(-1, 1, 1)
    is_odd = (frames - arrival + 15) // 60 % 2
    movie = np.where(is_odd, beats(arrival + 1, 60, 240), beats(arrival, 60, 240))
    assert observed(tmp_path, movie).pacing.period == pytest.approx(2 * 60, abs=0.04)


def test_a_rotor_near_the_edge_is_no_pacing_and_gets_a_margin(tmp_path):
    found = observed(tmp_path, 900 + 200 * rotor((60, 60), (7, 32), period=24, frames=60))
    assert found.pacing is None
    tip = (np.multiply((7, 32), 0.5) - found.recording.origin) / found.recording.spacing
    assert np.abs(tip / found.recording.shape - 0.5).max() < 1 / 6 + 0.04
    assert np.isnan(found.recording.read(slice(1))[0, 0]).all()


@pytest.mark.parametrize("sense", [1, -1])
def test_a_speckled_motion_signal_in_a_dish_becomes_one_rotor(tmp_path, sense):
    twitch = rotor((64, 80), (28, 44), period=17.4, frames=36, sense=sense, rise=1.2, fall=1.8)
    dish = np.hypot(*(np.indices((64, 80)) - np.reshape((32, 40), (2, 1, 1)))) < 29
    speckle = np.random.default_rng(0).exponential(60, dish.shape) * dish
    found = observed(tmp_path, 3 + np.abs(np.gradient(twitch, axis=0)) * speckle)
    view = found.recording
    assert "motion" in found.conditioning
    assert view.mask.mean() == pytest.approx(dish.mean(), abs=0.08)
    waves = Waves.of(view.read(), 0, view.dt, view.origin, view.spacing).summary()
    assert waves["period"] == pytest.approx(2 * 17.4, rel=0.03)
    core = waves["rotors"][0]
    assert core["sense"] == ("clockwise" if sense > 0 else "anticlockwise")
    assert (core["y"], core["x"]) == pytest.approx((14, 22), abs=2)


@pytest.mark.parametrize("plateau", [0.3, 0.6])
@pytest.mark.parametrize("is_rotor", [True, False], ids=["rotor", "paced"])
def test_the_contraction_is_the_more_abrupt_hump_however_long_the_rest(tmp_path, plateau, is_rotor):
    y, x = np.indices((48, 48)) - 23.5
    delay = np.arctan2(y, x) / (2 * np.pi) if is_rotor else x / 150
    cycle = (np.arange(66)[:, None, None] / 22 - delay) % 1
    twitch = np.interp(cycle, [0, 0.12, plateau, plateau + 0.25], [0, 1, 1, 0])
    speckle = np.random.default_rng(0).exponential(300, x.shape)
    found = observed(tmp_path, 3 + np.abs(np.gradient(twitch, axis=0)) * speckle)
    rough = found.clean.recording.read()
    known = np.isfinite(rough)
    assert np.corrcoef(rough[known], twitch[known])[0, 1] > 0.8


def test_conditioning_can_be_overridden(tmp_path):
    movie = 5000 - 300 * rotor((40, 40), (20, 20), period=24, frames=60)
    movie[:, 5, 6] = 65535
    assert "1 dead pixel" in observed(tmp_path, movie).conditioning
    settings = {"recording.bin": 2, "recording.smooth": 1, "recording.polarity": "up"}
    found = unpack(load_job(tmp_path / "movie.nc", settings)).survey
    assert found.conditioning.count(";") == 3
    assert all(
        text in found.conditioning for text in ("binned 2 x 2", "smoothed over 1", "point up")
    )
