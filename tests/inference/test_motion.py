"""A dye-free motion signal as a measurement."""

import numpy as np
import pytest
from support.beating import Dish
from support.cases import shared_data

import hpcfit
from hpcfit.analysis.phase import rotation_period
from hpcfit.errors import Stopped
from hpcfit.models.contraction import TENSION
from hpcfit.models.follower import followed
from hpcfit.service.fitting import Fit
from hpcfit.service.jobs.job_files import load_job

KINETICS = dict(D=0.2, tau_in=0.3, tau_out=6, tau_open=120, tau_close=80, v_gate=0.13)
DISH = Dish(
    KINETICS, "mitchell-schaeffer", dx=0.7, dt=9, steps=40, frames=42, ahead=36, lags=(25, 40, 3)
)


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


@pytest.mark.parametrize(("v", "tension", "lag"), [(1.0, 0.0, 2.0), (0.0, 1.0, 5.0)])
def test_the_tension_follows_a_held_voltage_with_its_own_lag_each_way(v, tension, lag):
    held = hpcfit.Model(
        "held", [hpcfit.Field("v")], [hpcfit.Parameter("D", 0.01)], lambda y, p: [0 * y[0]]
    )
    simulation = hpcfit.Simulation(followed(held, TENSION), hpcfit.Grid((4,)), "rk4")
    lags = {"tau_contract": 2.0, "tau_relax": 5.0}
    states = simulation.run(np.repeat([[v], [tension]], 4, 1), lags, dt=1, frames=6, steps=4)
    expected = v + (tension - v) * np.exp(-np.arange(1, 7) / lag)
    np.testing.assert_allclose(states[:, 1, 0], expected, atol=1e-4)


@pytest.mark.parametrize(
    "effort",
    [
        pytest.param({"recording.bin": 5, "fit.refine_iterations": 24}, marks=pytest.mark.thorough),
        pytest.param({}, marks=pytest.mark.long),
    ],
    ids=["brief", "default"],
)
def test_the_voltage_and_the_lags_are_found_from_a_beating_dish(tmp_path, effort):
    movie, voltage, future = DISH.film(np.random.default_rng(1))
    np.save(tmp_path / "dish.npy", movie)
    settings = effort | {
        "recording.dx": DISH.dx / DISH.pixels,
        "recording.dt": DISH.dt,
        "model.name": DISH.model,
        "ensemble.members": 1,
        "devices.count": 1,
        "fit.standard_errors": False,
    }
    fit, stages = Fit.prepare(load_job(tmp_path / "dish.npy", settings)), []
    with pytest.raises(Stopped):
        fit.run(
            tmp_path / "run",
            show=lambda update: stages.append(update.stage),
            stop_requested=lambda: stages.count("fit the motion") == 3,
        )
    result = fit.run(tmp_path / "run")
    free, ahead = result.summary["free_from"], result.forecast(DISH.ahead)
    assert correlation(result.read("v")[free:], voltage[free:]) > 0.93
    assert correlation(ahead.v.values, future) > 0.9
    assert correlation(ahead.tension.values[3:], future[:-3]) > 0.85
    lags = [result.parameters[name] for name in ("tau_contract", "tau_relax")]
    assert lags == pytest.approx(DISH.lags[:2], rel=0.3)
    skill = result.summary["forecast"]
    assert skill["frames"] / skill["cycles"] == pytest.approx(rotation_period(voltage), rel=0.02)
    assert any("motion" in line for line in result.summary["warnings"])
    assert not {"motion_gain", "camera_gain"} & result.parameters.keys()


@pytest.mark.parametrize("name", ["tau_contract", "tau_in"])
def test_a_time_constant_cannot_be_fixed_at_zero(spiral, name):
    with pytest.raises(hpcfit.InputError, match=f"fix.{name} should be greater than 0"):
        hpcfit.fit(spiral.path, fix={name: 0})


@pytest.mark.long
def test_the_real_monolayer_is_fitted_by_its_motion():
    result = hpcfit.fit(shared_data("monolayer/monolayer_spiral.gif"), dx=1, dt=1, devices=1)
    summary = result.summary
    (rotor,) = summary["waves"]["rotors"]
    assert rotor["sense"] == "anticlockwise"
    assert summary["waves"]["period"] == pytest.approx(17.4, rel=0.05)
    assert (summary["verdict"], summary["stages"].count("fit the motion")) == ("approximate", 1)
    assert summary["explained"] > 0.65
