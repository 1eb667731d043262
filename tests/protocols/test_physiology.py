"""The physiologist's quantities, against formulas, SciPy's solver and Monte Carlo."""

import dataclasses

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import reference
from support.cases import ROOT, TRUTH

import hpcfit
from hpcfit.inference.space import ParameterSpace
from hpcfit.models.fibres import fibre_parameters
from hpcfit.models.ionic import in_heights
from hpcfit.protocols import physiology as protocol
from hpcfit.protocols.intervals import Axes
from hpcfit.protocols.restitution import Cable, Pulse
from hpcfit.protocols.rotor import Rotor, rotor_periods
from hpcfit.protocols.threshold import resting_duration

MITCHELL = hpcfit.get_model("mitchell-schaeffer")
ALIEV = hpcfit.get_model("aliev-panfilov")
USUAL = MITCHELL.complete({})


def measure(model, given, spacing, cycle, covariance=None, **options):
    """The `given` parameters are the free ones."""
    known = {p.name: p for p in (*model.parameters, *fibre_parameters(model, angle=False))}
    others = [
        known.get(x, hpcfit.Parameter(x, 1.0)) for x in given if x not in model.parameter_names
    ]
    ranges = ((1e-9, 1e9),) * len(given)
    space = ParameterSpace((*model.parameters, *others), tuple(given), (), ranges, ranges)
    logs = space.logs(given.values())
    return protocol.physiology(model, space, logs, covariance, spacing, cycle, **options)


def values(found):
    return {name: x["value"] for name, x in found.items() if name != "cycle"}


def beat(state, charge, pulse, span):
    """One Mitchell-Schaeffer cell by SciPy: its last state, and v as a function of time."""
    runs = []
    for current, times in (charge / pulse, (0, pulse)), (0, (pulse, span)):

        def rates(_, y, current=current):
            return np.add(reference.mitchell_schaeffer(*y, USUAL), [current, 0])

        runs.append(
            solve_ivp(rates, times, state, "LSODA", rtol=1e-7, atol=1e-9, dense_output=True)
        )
        state = runs[-1].y[:, -1]
    times = np.arange(0, span, 0.02)
    return state, np.append(
        runs[0].sol(times[times < pulse])[0], runs[1].sol(times[times >= pulse])[0]
    )


def test_one_cell_agrees_with_scipy():
    found = measure(MITCHELL, {"tau_close": 150.0}, None, 500)
    pulse = 0.01 * resting_duration(MITCHELL, USUAL)
    charge = 2 * brentq(lambda q: beat([0, 1], q, pulse, 60)[1].max() - 0.5, 0.01, 0.2, xtol=1e-5)
    state = [0, 1]
    for _ in range(8):
        state, v = beat(state, charge, pulse, 500)

    def response(interval):
        return beat(beat(state, charge, pulse, interval)[0], charge, pulse, 45)[1].max() - 0.5

    assert set(found) == {"cycle", "apd50", "apd80", "refractory_period", "restitution_slope"}
    for name, level in ("apd50", 0.5), ("apd80", 0.2):
        truth = 0.02 * np.sum(v > level * v.max())
        assert found[name] == {"value": pytest.approx(truth, rel=2e-3), "low": None, "high": None}
    truth = brentq(response, 290, 450, xtol=0.05)
    assert found["refractory_period"]["value"] == pytest.approx(truth, rel=0.01)


def test_restitution_is_mitchell_and_schaeffers_where_the_upstroke_is_fast():
    """APD = tau_close ln(h / h_min), with h = 1 - (1 - h_min) exp(-DI / tau_open)."""
    given = {"tau_in": 0.03, "tau_out": 0.6, "v_gate": 0.2}
    found, least = values(measure(MITCHELL, given, None, 450)), 4 * 0.03 / 0.6

    def gate(rest):
        return 1 - (1 - least) * np.exp(-rest / 120)

    apd = brentq(lambda apd: 150 * np.log(gate(450 - apd) / least) - apd, 100, 300)
    assert found["apd80"] == pytest.approx(apd, rel=0.04)
    shortest = gate(found["refractory_period"] - found["apd80"])
    assert found["restitution_slope"] == pytest.approx(150 / 120 * (1 / shortest - 1), rel=0.15)


def test_speeds_are_nagumos_along_and_across_fibres():
    given = {"D": 0.001, "D_ani": 0.003, "eps0": 0.002, "mu1": 0.1}
    covariance = np.diag([1e-8, 0.04**2, 1e-8, 1e-8])
    found = measure(ALIEV, given, 0.008, 200, covariance)
    for name, diffusion in ("speed", 0.004), ("speed_across", 0.001):
        assert found[name]["value"] == pytest.approx(np.sqrt(8 * diffusion / 2) * 0.8, rel=0.015)
    speed, across = found["speed"], found["speed_across"]
    assert np.log(speed["high"] / speed["low"]) == pytest.approx(1.96 * 0.04 * 0.75, rel=0.05)
    assert across["high"] / across["low"] < 1.001
    wavelength = speed["value"] * found["refractory_period"]["value"]
    assert found["wavelength"]["value"] == pytest.approx(wavelength)


def test_a_cable_agrees_with_the_restitution_command_and_takes_a_maps_median():
    found = values(measure(ALIEV, TRUTH | {"D": 0.00055}, 0.03, 30, factors={"D": 2.0}))
    response = Cable(ALIEV, ALIEV.complete(TRUTH), 0.03).response(30, 0.8)
    assert found["apd80"] == pytest.approx(response.apd[1], rel=0.005)
    assert found["speed"] == pytest.approx(response.speed, rel=0.005)


def test_correlated_parameters_can_leave_a_duration_well_determined():
    given = {"tau_in": 0.3, "tau_out": 6.0}  # whose ratio sets the duration
    together, apart = (0.01 * np.array([[1, r], [r, 1]]) for r in (0.99, 0))
    found, loose = (measure(MITCHELL, given, None, 600, x)["apd80"] for x in (together, apart))
    assert found["high"] - found["low"] < 0.2 * (loose["high"] - loose["low"])
    drawn = np.random.default_rng(1).multivariate_normal(np.zeros(2), apart, 400)
    draws = [USUAL | {"tau_in": 0.3 * a, "tau_out": 6 * b} for a, b in np.exp(drawn)]
    truth = np.quantile(dict(protocol._paced(MITCHELL, draws, None, 600))["apd80"], [0.025, 0.975])
    assert [loose["low"], loose["high"]] == pytest.approx(truth, abs=0.06 * np.ptp(truth))


def test_intervals_are_those_of_monte_carlo_for_a_bent_function():
    def quantity(x):
        return np.exp(x[:, 0] - x[:, 1]) + 3 * (x[:, 0] + x[:, 1]) ** 2

    covariance = 0.01 * np.array([[1, 0.8], [0.8, 1]])
    axes, drawn = Axes.of(covariance), np.random.default_rng(0).multivariate_normal
    truth = np.quantile(quantity(drawn([0, 0], covariance, 10**5)), [0.025, 0.975])
    measured = quantity(axes.offsets)
    assert axes.interval(measured) == pytest.approx(truth, abs=0.05 * np.ptp(truth))
    measured[1] = np.nan
    assert axes.interval(measured) == pytest.approx(truth, abs=0.1 * np.ptp(truth))
    measured[3] = np.nan
    assert axes.interval(measured) is None


def test_a_cell_is_paced_with_its_fitted_pulse():
    pulse = {"stimulus_charge": 3.0, "stimulus_duration": 20.0}
    found = values(measure(MITCHELL, pulse, None, 500))
    truth = Cable(MITCHELL, USUAL, None, Pulse(3.0, 20.0)).response(500, 0.5).apd[1]
    assert found["apd50"] == pytest.approx(truth, rel=0.002)


def test_a_rotors_period_follows_the_clock(spiral):
    faster = TRUTH | {name: 1.02 * TRUTH[name] for name in ("D", "k", "eps0")}
    draws = [ALIEV.complete(x) for x in (TRUTH, faster)]
    trace = spiral.states[:, 0, 8, 8]
    period = 1.75 * np.diff(np.flatnonzero((trace[1:] > 0.5) & (trace[:-1] <= 0.5))).mean()
    state = spiral.states[-1]
    found = rotor_periods(ALIEV, draws, Rotor(period, state, (0.03, 0.03)), 1e9)
    assert found == pytest.approx([period, period / 1.02], rel=0.004)
    assert np.isnan(rotor_periods(ALIEV, draws, Rotor(period, 0 * state, (0.03, 0.03)), 1e9)[1])


def test_a_model_file_is_measured_in_heights_as_in_millivolts():
    model = hpcfit.read_model(ROOT / "tests" / "data" / "small_cell.mmt")
    found = values(measure(in_heights(model, frozenset()), {"D": 0.08}, 0.2, 150))
    response = Cable(model, model.complete({"D": 0.08}), 0.2).response(150, 0.8)
    assert found["apd80"] == pytest.approx(response.apd[1], rel=0.01)
    assert found["speed"] == pytest.approx(response.speed, rel=0.02)


@pytest.mark.parametrize(
    ("model", "given", "cycle"),
    [
        (MITCHELL, {"tau_in": 0.3}, 60),  # block
        (MITCHELL, {"tau_in": 2.0}, 400),  # a passive membrane
        (MITCHELL, {"tau_close": 1e8}, 400),  # a beat that never ends
        (dataclasses.replace(MITCHELL, stiffness=lambda _: 0.01), {"tau_in": 0.3}, 400),  # diverges
    ],
)
def test_what_cannot_be_measured_is_left_out(model, given, cycle, monkeypatch):
    monkeypatch.setattr(protocol, "BUDGET", 1e9)
    assert measure(model, given, 0.3, cycle, np.eye(1) * 1e-4) == {"cycle": cycle}
