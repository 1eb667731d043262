"""Calcium as what the camera sees."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import reference

import hpcfit
from hpcfit.models.calcium import CALCIUM
from hpcfit.models.follower import followed
from hpcfit.service.unpacking import unpack

KINETICS = {"tau_in": 0.3, "tau_out": 4.0, "tau_open": 20.0, "tau_close": 20.0, "v_gate": 0.06}
LAGS = {
    "tau_release": 4,
    "tau_inactivate": 8,
    "tau_recover": 50,
    "tau_uptake": 80,
    "half_uptake": 0.3,
}


def rates(v, h, ready, calcium):
    x = np.clip((v - 0.2) / 0.4, 0, 1)
    gate, half = 3 * x**2 - 2 * x**3, LAGS["half_uptake"]
    release = gate * ready * (1.2 - calcium) / LAGS["tau_release"]
    uptake = (1 + half) * calcium / (half + calcium) / LAGS["tau_uptake"]
    recovery = (1 - gate) * (1 - ready) / LAGS["tau_recover"] - gate * ready / LAGS[
        "tau_inactivate"
    ]
    return np.array([*reference.mitchell_schaeffer(v, h, KINETICS), recovery, release - uptake])


def paced_cable(onsets, frames=620, cells=32, dx=0.4, steps=16):
    """(frame, field, cell), by the midpoint rule, from two beats before the first frame."""
    y, h, movie = np.array([0.0, 1, 1, 0])[:, None] + np.zeros(cells), 1 / steps, []

    def slopes(y, time):
        dy, is_on = rates(*y), any(0 <= time - onset < 2 for onset in onsets)
        dy[0] += 0.4 * reference.laplacian(y[0], dx) + 0.3 * is_on * (np.arange(cells) < 4)
        return dy

    for frame in range(-300, frames):
        movie.append(y)
        for time in frame + h * (np.arange(steps) + 0.5):
            y = y + h * slopes(y + h / 2 * slopes(y, time), time)
    return np.array(movie[300:])


def test_a_transient_matches_scipy():
    model = followed(hpcfit.get_model("mitchell-schaeffer"), CALCIUM)
    cell, start = hpcfit.Simulation(model, hpcfit.Grid(())), np.array([0.3, 1, 1, 0])
    found = cell.run(start, KINETICS | LAGS, dt=2, frames=100)
    times = 2.0 * np.arange(1, 101)
    true = solve_ivp(lambda _, y: rates(*y), (0, 200), start, "LSODA", times, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(found, true.y.T, atol=5e-3)
    assert np.sum(true.y[3] > 0.2) > 1.5 * np.sum(true.y[0] > 0.2)


@pytest.mark.thorough
def test_two_intervals_give_the_uptake_and_a_third_intervals_transient():
    def movie(interval):
        return paced_cable([-280, -130, 20, 170, 320, 320 + interval])

    rng = np.random.default_rng(0)
    first, other = (900 + 200 * movie(n)[:, 3] + rng.normal(0, 4, (620, 32)) for n in (75, 125))
    result = hpcfit.fit(
        first, further=[other], dx=0.4, dt=1, signal="calcium", members=1, devices=1
    )
    assert result.parameters["tau_uptake"] == pytest.approx(LAGS["tau_uptake"], rel=0.2)
    assert not any("as if it were a voltage" in x for x in result.summary["warnings"])

    pulse = {"box": [[0, 1.3]], "duration": 2}
    stimuli = [pulse | {"start": 640, "period": 150, "count": 3}, pulse | {"start": 1035}]
    ahead = result.forecast(620, scenario={"stimulus": stimuli}, members=0).calcium.to_numpy()
    true = movie(95)[:, 3]
    scale, premature = true[170:320].max() / ahead[170:320].max(), slice(415, 515)
    copy = np.std(true[170:270] - true[premature])
    assert np.std(scale * ahead[premature] - true[premature]) < 0.5 * copy


def test_calcium_without_pacing_is_said_to_be_fitted_as_a_voltage(cable):
    inputs = unpack(cable.job({"recording.signal": "calcium"}))
    assert any("as if it were a voltage" in warning for warning in inputs.warnings)
    assert not inputs.sees_calcium
