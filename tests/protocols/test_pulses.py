"""Thresholds, and a pulse that the caller gives."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import reference

import hpcfit
from hpcfit.protocols.restitution import Cable, Pulse
from hpcfit.protocols.threshold import threshold

MODEL = hpcfit.get_model("mitchell-schaeffer")


def threshold_charge(**given):
    cell = hpcfit.Simulation(MODEL, hpcfit.Grid(()))
    return 0.01 * threshold(cell, MODEL.complete(given), np.array(True), 0.01)


@pytest.mark.parametrize("tau_in", [0.3, 1.0])
def test_a_brief_pulse_must_reach_the_unstable_voltage(tau_in):
    unstable = (1 - np.sqrt(1 - 4 * tau_in / 6)) / 2
    assert threshold_charge(tau_in=tau_in, tau_close=3000) == pytest.approx(unstable, rel=0.02)


def test_charging_a_passive_membrane_starts_no_wave():
    with pytest.raises(hpcfit.InputError, match="no current starts a wave"):
        threshold_charge(tau_in=2.0)


def test_a_cell_is_paced_with_the_pulse_that_was_fitted():
    params = MODEL.complete({}) | {"stimulus_charge": 3.0, "stimulus_duration": 20.0}
    found = Cable(MODEL, params, None, Pulse.fitted(params)).response(500, 0.5)
    state, v = [0.0, 1.0], []
    for current, span in [(0.15, 20), (0, 480)] * 5:
        run = solve_ivp(
            lambda _, y, i=current: np.add(reference.mitchell_schaeffer(*y, params), [i, 0]),
            (0, span),
            state,
            "LSODA",
            np.linspace(0, span, 20 * span + 1),
            rtol=1e-7,
        )
        state, v = run.y[:, -1], [*v[-1:], run.y[0, 1:]]
    v = np.concatenate(v)
    assert found.apd[1] == pytest.approx(np.sum(v > v.max() / 2) / 20, rel=0.003)
    assert Pulse.fitted(MODEL.complete({})) is None
    assert Cable(MODEL, params, None, Pulse(0.02, 1.0)).response(500, 0.5).rhythm == "block"


def test_a_response_that_does_not_spread_is_no_wave():
    """A brief beat with a high threshold, whose site is small beside its front."""
    model = hpcfit.get_model("fenton-karma")
    times = {"tau_d": 0.15, "tau_o": 6, "tau_r": 21, "tau_si": 18, "tau_f_close": 3}
    params = model.complete(times | {"D": 2.0, "v_c": 0.32, "tau_w_close": 105})
    sheet = hpcfit.Simulation(model, hpcfit.Grid((16, 16), spacing=0.44))
    site = np.hypot(*np.indices((16, 16))) < 3.5
    found = threshold(sheet, params, site, 2.0)

    def arrives(factor):
        pulse = hpcfit.Stimulus(factor * found * site, 0.0, 2.0)
        states = sheet.run(sheet.state_from(), params, dt=1, frames=40, forcing=pulse)
        return bool(states[:, 0, -1, -1].max() > 0.5)

    assert (arrives(0.9), arrives(1.1)) == (False, True)


@pytest.mark.parametrize("dt", [0.5, 1.0, 1.3, 2.0])
def test_a_beat_does_not_depend_on_where_in_a_time_step_the_threshold_is_crossed(dt):
    """The fast gate starts to close at the threshold, so that moment sets the beat's height."""
    model = hpcfit.get_model("fenton-karma")
    times = {"tau_d": 0.46, "tau_r": 109, "tau_si": 123, "tau_f_close": 1.36, "tau_w_close": 470}
    params = model.complete(times | {"v_c": 0.084, "v_si": 0.645})
    state = [0.0, 1.0, 1.0]
    for current, span in (0.4, 1.75), (0, 130 - 1.75):
        state = solve_ivp(
            lambda _, y, i=current: np.add(reference.fenton_karma(*y, params), [i, 0, 0]),
            (0, span),
            state,
            "LSODA",
            rtol=1e-8,
            atol=1e-10,
        ).y[:, -1]
    cell, pulse = hpcfit.Simulation(model, hpcfit.Grid(())), hpcfit.Stimulus(0.4, 0.0, 1.75)
    states = cell.run(cell.state_from(), params, dt=dt, frames=round(130 / dt), forcing=pulse)
    assert float(states[-1, 0]) == pytest.approx(state[0], abs=0.004)
