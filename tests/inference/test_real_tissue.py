"""What real recordings need: pacing, maps, scattered electrodes, the learned parts."""

import functools

import numpy as np
import pytest
import xarray
from support import reference
from support.cases import GUESS, QUICK, TRUTH, worst_error, write_netcdf

import hpcfit
from hpcfit.analysis.activation import activation_map

pytestmark = pytest.mark.thorough

fit = functools.partial(hpcfit.fit, devices=1)


@pytest.mark.long
def test_a_filmed_strip_paced_from_outside_is_forecast_in_step(tmp_path):
    state, movie = np.zeros((2, 12, 44)), []
    for frame in range(280):
        if frame % 45 == 0:
            state[0, :, :4] = 1
        state = reference.advance(state, TRUTH | {"D": 0.003}, 0.05, 1, 10)
        movie.append(state[0, :, 12:])
    v = np.array(movie[40:])
    counts = 3000 - 400 * v - np.arange(len(v))[:, None, None] / 4
    np.save(tmp_path / "strip.npy", counts + np.random.default_rng(0).normal(0, 12, v.shape))
    settings = {"fit.refine_iterations": 5}
    result = fit(
        tmp_path / "strip.npy",
        tmp_path / "run",
        dx=0.05,
        dt=1,
        frames=":185",
        guess=GUESS | {"D": 0.002},
        members=1,
        settings=settings,
    )
    assert result.summary["pacing"]["period"] == pytest.approx(45, abs=0.1)
    assert not result.summary["pacing"]["inside"]
    assert result.summary["forecast"]["held_back"]
    errors = result.summary["standard_errors"]
    assert all(errors[name] <= result.parameters[name] for name in (*TRUTH, "D_ani"))
    ahead = xarray.load_dataset(
        hpcfit.forecast(tmp_path / "run", tmp_path / "ahead.nc", frames=55)
    ).v.values
    assert np.sqrt(np.mean((activation_map(ahead[5:]) - activation_map(v[190:])) ** 2)) < 0.3


def test_a_slow_stretch_of_a_ring_is_mapped(tmp_path, cable):
    slow = np.abs(np.arange(64) - 40) < 8
    local = np.where(slow, 0.5, 1) * TRUTH["D"]

    def kinetics(v, r, p):
        flux = (local + np.roll(local, -1)) / 2 * (np.roll(v, -1) - v) / 0.03**2
        dv, dr = reference.aliev_panfilov(v, r, p)
        return dv + flux - np.roll(flux, 1), dr

    movie = reference.movie(
        cable.states[0], TRUTH | {"D": 0}, 0.03, 1.75, 70, 40, kinetics=kinetics
    )
    movie[:4] = np.nan
    path = write_netcdf(tmp_path / "ring.nc", movie[:, 0])
    result = fit(path, tmp_path / "run", settings=cable.settings | QUICK | {"tissue.fields": "D"})
    found = result.read("D_map")
    assert result.parameters["D"] == pytest.approx(np.median(found), rel=1e-3)
    assert np.mean((found < 0.75 * TRUTH["D"]) == slow) > 0.93


def test_a_parameter_on_its_bound_is_not_determined(tmp_path, cable):
    path = write_netcdf(tmp_path / "ring.nc", cable.states[:, 0])
    bounded = {"model.bounds": {"mu1": [0.01, 0.98 * TRUTH["mu1"]]}, "fit.standard_errors": True}
    guess = GUESS | {"mu1": 0.9 * TRUTH["mu1"]}
    summary = fit(path, guess=guess, members=1, settings=cable.settings | bounded).summary
    assert set(summary["determined"]) == TRUTH.keys() - {"mu1"}
    assert "on a bound, and so not determined by the data: mu1" in summary["warnings"]


def test_electrodes_between_cells_with_dropped_frames(tmp_path, cable):
    """The table holds linear interpolations, and names no grid."""
    places, frames = np.arange(0.3, 63, 2.1), np.delete(np.arange(60), [17, 33, 34])
    rows = [
        f"{1.75 * t},{0.03 * x},{np.interp(x, np.arange(64), cable.states[t, 0])}"
        for t in frames
        for x in places
    ]
    (tmp_path / "table.csv").write_text("\n".join(["time,x,v", *rows]))
    settings = cable.settings | QUICK | {"tissue.extent": [[0, 0.03 * 63]]}
    result = fit(tmp_path / "table.csv", tmp_path / "run", dx=0.03, settings=settings)
    assert worst_error(result.parameters) < 0.02


def test_one_run_starts_from_anothers_result(tmp_path, cable):
    first = fit(cable.path, tmp_path / "first", settings=cable.settings | QUICK)
    settings = cable.settings | {"fit.start_from": tmp_path / "first"}
    (member,) = fit(cable.path, tmp_path / "second", members=1, settings=settings).summary[
        "members"
    ]
    assert member["start"] == pytest.approx(first.parameters)


def test_the_papers_culture_method_runs_both_passes(tmp_path, spiral):
    horizons = [{"length": 3, "epochs": 4, "count": 2}]
    settings = QUICK | {"adam": {"horizons": horizons, "passes": 2}, "solver.steps": 14}
    settings["learned"] = {"prior": True, "reproject": 1, "perceptual": 2}
    result = fit(spiral.path, tmp_path, frames=":8", settings=settings)
    assert list(result.read("stage_history")).count("adam") == 4
    errors = (spiral.states[7, 1] - guess for guess in (result.read("r_last"), spiral.states[7, 0]))
    with_the_prior, without = (np.sqrt(np.mean(error**2)) for error in errors)
    assert with_the_prior < 0.7 * without
