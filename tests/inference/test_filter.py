"""Spirals that an independent solver ran finer than the pixels, as a camera films them."""

import contextlib
import dataclasses

import numpy as np
import pytest
import xarray
from support.cases import GUESS, TRUTH, after, result_bits, worst_error
from support.filming import Shoot, unexplained

import hpcfit
from hpcfit.errors import Stopped
from hpcfit.service.fitting import Fit
from hpcfit.service.jobs.job_files import load_job

pytestmark = pytest.mark.xdist_group("filter")

SHOOT = Shoot(TRUTH, pixels=42, cells=3, spin_up=40, frames=62, ahead=40, exposure=0.8, noise=0.03)
TWO_CELLS = {"tissue.refine": 2}


def fit(movie, out=None, devices=1, **settings):
    options = {"dx": SHOOT.dx, "dt": SHOOT.dt, "guess": GUESS, "members": 1, "devices": devices}
    return hpcfit.fit(movie, out, **options, settings=settings)


def forecast(result, frames=SHOOT.ahead):
    path = hpcfit.forecast(result.directory, result.directory / "ahead.nc", frames=frames)
    return xarray.load_dataset(path).v.values


def stages_of(result):
    return set(result.read("stage_history"))


@pytest.fixture(scope="module")
def film():
    return SHOOT.film(np.random.default_rng(0))


@pytest.fixture(scope="module")
def filmed(film, tmp_path_factory):
    """With a lost frame and a dead pixel."""
    counts = film.counts.copy()
    counts[31], counts[:, 7, 30] = 0, 12
    return fit(counts, tmp_path_factory.mktemp("filmed"), **TWO_CELLS)


def test_the_intervals_hold_the_true_parameters(filmed):
    found, errors = filmed.parameters, filmed.summary["standard_errors"]
    assert found.keys() == TRUTH.keys() == set(filmed.summary["determined"])
    for name, value in TRUTH.items():
        assert abs(found[name] - value) < 2.5 * errors[name], name
    assert max(errors[name] / TRUTH[name] for name in ("D", "k", "a")) < 0.04
    assert (filmed.summary["verdict"], filmed.summary["warnings"]) == ("good", [])


def test_the_camera_is_found(filmed):
    assert filmed.summary["camera"]["blur"] == pytest.approx(SHOOT.blur, abs=0.07)
    assert filmed.summary["camera"]["exposure"] == pytest.approx(SHOOT.exposure, abs=0.1)


def test_the_result_is_the_voltage_behind_the_camera(filmed, film):
    assert unexplained(filmed.read("v")[10:], film.voltage[10:]) < 2e-3
    assert unexplained(filmed.read("v_last"), film.voltage[-1]) < 2e-3
    assert unexplained(forecast(filmed), film.future) < 0.01
    skill = filmed.summary["forecast"]
    assert skill["held_back"] and skill["rms"] < 0.8 * skill["baseline_rms"]


def test_lost_first_frames_are_passed_over(film):
    counts = film.counts.copy()
    counts[:5] = 0
    summary = fit(counts, **TWO_CELLS).summary
    assert "grid" in summary
    for name in "D", "k", "a":
        assert abs(summary["parameters"][name] - TRUTH[name]) < 3 * summary["standard_errors"][name]
        assert summary["parameters"][name] == pytest.approx(TRUTH[name], rel=0.08)


def test_pixel_means_without_noise_are_not_taken_for_a_simulations_cells(film):
    result = fit(film.voltage, **TWO_CELLS)
    grid = result.summary["grid"]
    assert grid["cells_per_pixel"] == 2
    assert worst_error(result.parameters, {n: TRUTH[n] for n in ("D", "k", "a")}) < 0.02
    # The truth's own grid leaves four ninths of the error.
    k_error = np.log(result.parameters["k"] / TRUTH["k"])
    assert grid["relative_errors"]["k"] == pytest.approx(k_error, abs=0.015)


def test_a_noisy_simulation_keeps_its_own_grid(spiral):
    v = spiral.states[:, 0]
    result = fit(v + np.random.default_rng(0).normal(0, 0.04, v.shape))
    assert "filter without optics" in stages_of(result)
    assert "filter on 2 x 2 cells a pixel" not in stages_of(result)
    assert worst_error(result.parameters, {n: TRUTH[n] for n in ("D", "k", "a")}) < 0.015


@pytest.mark.long
def test_fibres_are_found_unasked(tmp_path):
    shoot = dataclasses.replace(SHOOT, parameters=TRUTH | {"D": 0.0007}, ratio=2.5, pixels=48)
    film = shoot.film(np.random.default_rng(1))
    result = fit(film.counts, tmp_path, **TWO_CELLS)
    turn = result.read("fibre_angle_map") - film.angle
    assert np.median(np.abs((turn + 90) % 180 - 90)) < 3
    assert result.parameters["D"] == pytest.approx(0.0007, rel=0.1)
    assert result.parameters["D_ani"] == pytest.approx(0.00105, rel=0.1)
    assert result.summary["standard_errors"].keys() == result.parameters.keys()
    assert unexplained(forecast(result), film.future) < 0.05


def test_waves_from_outside_the_view_go_back_to_nudging(film):
    settings = {"sources.pacing": False, "fit.refine_iterations": 2, "tissue.enlarge": False}
    result = fit(film.counts[:, :, :14], **settings, **{"fit.rim": 3})
    assert {"judge the filter", "polish"} <= stages_of(result)
    assert "grid" not in result.summary


def test_a_stopped_filter_resumes_with_the_same_bits(filmed, tmp_path):
    prepared = Fit.prepare(load_job(filmed.directory / "job.toml", {}))
    for _ in range(30):
        with contextlib.suppress(Stopped):
            prepared.run(tmp_path, stop_requested=after(8))
    assert hpcfit.load(tmp_path).summary["restarts"] > 4
    assert result_bits(tmp_path) == result_bits(filmed.directory)


def test_the_lanes_share_out_the_devices(film):
    """Their number is no multiple of the devices'."""
    one, four = (fit(film.counts, devices=n, **{"tissue.refine": 1}) for n in (1, 4))
    assert worst_error(four.parameters, one.parameters) < 0.01
    assert unexplained(four.read("v_last"), one.read("v_last")) < 1e-5
    assert any("pixels' own grid" in line for line in one.summary["warnings"])
    assert one.summary["verdict"] == "approximate"
