"""Whole fits with no guess, of recordings from the reference solver and from elsewhere."""

import functools

import numpy as np
import pytest
import xarray
from scipy.ndimage import gaussian_filter
from support import reference
from support.cases import QUICK, TRUTH, shared_data, worst_error, write_netcdf

import hpcfit
from hpcfit.analysis.activation import activation_map

fit = functools.partial(hpcfit.fit, devices=1)


def test_a_spiral_gives_its_parameters_its_hidden_field_and_its_future(tmp_path, spiral):
    result = fit(spiral.path, tmp_path / "run")
    assert result.model == "aliev-panfilov"
    assert worst_error(result.parameters) < 2e-4
    assert (result.summary["rim"], result.summary["stencil"]) == (0, 9)
    assert result.summary["members_agree"]
    np.testing.assert_allclose(result.read("r_last"), spiral.states[-1, 1], atol=2e-3)

    ahead = xarray.load_dataset(
        hpcfit.forecast(tmp_path / "run", tmp_path / "f.nc", frames=20, every=5)
    )
    np.testing.assert_allclose(ahead.time, 1.75 * np.array([64, 69, 74, 79]))
    np.testing.assert_allclose(ahead.v, spiral.future[4::5, 0], atol=2e-3)
    assert xarray.load_dataset(tmp_path / "run" / "result.nc").v.dims == ("time", "y", "x")


def test_a_view_inside_five_point_tissue_is_recognised(tmp_path, spiral):
    movie = reference.movie(spiral.states[0], TRUTH, 0.03, 1.75, 60, stencil=5)
    path = write_netcdf(tmp_path / "crop.nc", movie[:, 0, 5:43, 4:42])
    result = fit(path, tmp_path / "run", members=2)
    assert worst_error(result.parameters) < 0.01
    assert result.summary["stencil"] == 5
    assert result.summary["rim"] > 0


def test_electrodes_give_the_tissue_between_them(tmp_path, spiral):
    movie = np.full_like(spiral.states[:, 0], np.nan)
    movie[:, 2::4, 2::4] = spiral.states[:, 0, 2::4, 2::4]
    result = fit(write_netcdf(tmp_path / "sparse.nc", movie), tmp_path / "run", members=2)
    assert worst_error(result.parameters) < 0.005
    np.testing.assert_allclose(result.read("v_last"), spiral.states[-1, 0], atol=5e-3)


def test_a_hard_gated_mitchell_schaeffer_ring_is_recognised(tmp_path):
    truth = dict(D=0.1, tau_in=0.3, tau_out=6, tau_open=120, tau_close=80, v_gate=0.13)
    x = np.arange(200)
    start = np.stack([0.9 * ((x > 40) & (x < 60)), x > 45])
    hard = functools.partial(reference.mitchell_schaeffer, slope=1e9)
    movie = reference.movie(start, truth, 0.5, 10, 80, 10, steps=50, kinetics=hard, ring=True)
    path = write_netcdf(tmp_path / "ring.nc", movie[:, 0], 0.5, 10)
    result = fit(path, tmp_path / "run", settings={"tissue.ring": True})
    assert result.model == "mitchell-schaeffer"
    # A ring has one cycle length, and so cannot tell tau_open from tau_in and v_gate.
    determined = {name: truth[name] for name in ("D", "tau_out", "tau_close")}
    assert worst_error(result.parameters, determined) < 1e-3


def test_units_are_the_recordings_own(tmp_path, cable):
    np.save(tmp_path / "ring.npy", cable.states[:, 0])
    result = fit(tmp_path / "ring.npy", tmp_path / "run", dx=30, dt=0.0175, settings=cable.settings)
    scaled = TRUTH | {"D": TRUTH["D"] * 1e8, "k": TRUTH["k"] * 100, "eps0": TRUTH["eps0"] * 100}
    assert worst_error(result.parameters, scaled) < 1e-3


def test_fixed_parameters_stay_and_freed_ones_appear(tmp_path, cable):
    result = fit(cable.path, tmp_path, fix={"k": 8}, free=["b"], settings=cable.settings)
    assert result.parameters["k"] == 8
    assert worst_error(result.parameters, TRUTH | {"b": TRUTH["a"]}) < 1e-3


def test_with_every_parameter_fixed_only_the_state_is_found(tmp_path, cable):
    result = fit(cable.path, tmp_path, fix=TRUTH, settings=cable.settings)
    np.testing.assert_allclose(result.read("r_last"), cable.states[-1, 1], atol=2e-3)


def test_one_cell(tmp_path):
    movie = reference.movie([0.3, 0], TRUTH, 1, 0.5, 80)
    result = fit(write_netcdf(tmp_path / "cell.nc", movie[:, 0], dt=0.5), tmp_path / "run")
    assert worst_error(result.parameters, {n: TRUTH[n] for n in TRUTH if n != "D"}) < 0.02


def test_a_recording_that_is_read_by_window_gives_the_same_fit(tmp_path, cable, monkeypatch):
    whole = fit(cable.path, tmp_path / "whole", settings=cable.settings | QUICK)
    monkeypatch.setattr("hpcfit.parallel.budget.WINDOW_VALUES", 64 * 25)
    windowed = fit(cable.path, tmp_path / "windowed", settings=cable.settings | QUICK)
    assert windowed.parameters == pytest.approx(whole.parameters, rel=1e-6)
    for name in ("v", "r", "v_last"):
        np.testing.assert_allclose(windowed.read(name), whole.read(name), atol=1e-5)


def test_refinement_lowers_the_error_on_a_noisy_recording(tmp_path, cable):
    noise = 0.05 * np.random.default_rng(0).standard_normal(cable.states[:, 0].shape)
    path, errors = write_netcdf(tmp_path / "noisy.nc", cable.states[:, 0] + noise), {}
    for refine in (False, "auto"):
        settings = cable.settings | QUICK | {"fit.refine": refine}
        result = fit(path, tmp_path / str(refine), settings=settings)
        free = slice(result.summary["free_from"], None)
        errors[refine] = np.sqrt(np.mean((result.read("v")[free] - cable.states[free, 0]) ** 2))
    assert errors["auto"] < min(0.02, 0.6 * errors[False])


def test_a_movie_with_no_wave_is_no_result(tmp_path):
    path = write_netcdf(tmp_path / "noise.nc", np.random.default_rng(0).random((60, 64)))
    for _ in range(2):  # the verdict stands when it is run again
        with pytest.raises(hpcfit.FitError, match="explains only"):
            fit(
                path,
                tmp_path / "run",
                members=1,
                model="aliev-panfilov",
                settings={"fit.refine": False},
            )
    with pytest.raises(hpcfit.FitError, match="the fit failed"):
        hpcfit.forecast(tmp_path / "run", tmp_path / "f.nc", frames=3)


@pytest.mark.parametrize(
    ("name", "diffusion"), [("data_1d_left", 0.1), ("data_1d_left_low_d", 0.02)]
)
@pytest.mark.long
def test_one_beat_on_a_cable_from_another_solver(tmp_path, name, diffusion):
    path = shared_data(f"cable/{name}.mat")
    result = fit(path, tmp_path, var="Vsav", frames="2:70", dx=0.1, dt=1, free=["b"], members=32)
    truth = dict(D=diffusion, k=8, a=0.01, b=0.15, eps0=0.002, mu1=0.2, mu2=0.3)
    assert worst_error(result.parameters, truth) < 0.01


@pytest.mark.long
def test_a_real_beat(tmp_path):
    path = shared_data("cosmas/controlV.npy")
    brief = {"fit.refine_iterations": 15, "tissue.stencil": 9}
    result = fit(
        path,
        tmp_path,
        dx=0.219,
        dt=1,
        frames="108:230",
        members=2,
        model="aliev-panfilov",
        settings=brief,
    )
    counts = gaussian_filter(-np.load(path).astype(float), (0, 1, 1))
    beat = counts[108:230] - counts[95:103].mean(0)
    miss = activation_map(result.read("v")) - activation_map(beat / beat.max(0))
    assert result.summary["free_from"] == 0
    assert np.sqrt(np.mean(miss**2)) < 1.5
