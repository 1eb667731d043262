"""Single sites, paced at several rates."""

import numpy as np
import pytest
from scipy.special import expit
from support import cells
from support.cases import shared_data

import hpcfit
from hpcfit.io.readers import open_recording
from hpcfit.preparation.thinning import thinned
from hpcfit.recipes.options import Options
from hpcfit.recipes.survey import survey

MODEL = "mitchell-schaeffer"
BRIEFLY = {"members": 1, "devices": 1, "settings": {"solver.name": "fused"}}


def surveyed(v, dt=1.0):
    return survey(thinned(open_recording(v, dt=dt)), Options())


@pytest.mark.parametrize("cycle", [330, 2000])
@pytest.mark.parametrize(("dt", "gain"), [(1.0, 1), (0.05, 110), (0.1, -3)])
def test_beats_are_found_at_any_sampling_rate_and_scale(cycle, dt, gain):
    v = cells.steady(cycle, 4, dt)
    found = surveyed(gain * (v + np.random.default_rng(0).normal(-0.8, 0.01, v.shape)), dt)
    times = [found.recording.start + beat.arrival for beat in found.pacing.beats]
    assert times == pytest.approx(51 + cycle * np.arange(4), abs=1.5)
    assert found.pacing.is_steady
    assert 0.5 < found.recording.dt < 1.5


def test_a_wandering_baseline_does_not_pass_for_long_beats():
    v = np.tile(cells.steady(330, 2)[:660], 20)
    trace = thinned(open_recording(v + 2 * np.sin(np.arange(len(v)) / 900), dt=1))
    assert trace.dt < 10


def test_the_baseline_does_not_rise_under_a_burst():
    onsets = np.cumsum([60, 400, 400, 400, 110, 110, 110, 110, 110, 400, 400, 400])
    ages = np.arange(onsets[-1] + 400)[:, None] - onsets
    v = np.max(expit(ages / 1.5) * expit((80 - ages) / 35), 1)
    raw = open_recording(40 * v - 7 + np.linspace(0, 5, len(v)), dt=1)
    found = survey(thinned(raw), Options()).recording.read()
    assert np.abs(found - v / np.quantile(v, 0.985)).max() < 0.03


@pytest.fixture(scope="module")
def rates(tmp_path_factory):
    first, *others = (110 * cells.steady(cycle, 4, 2.0) - 85 for cycle in (700, 400, 320))
    out = tmp_path_factory.mktemp("rates")
    # One random start can end at a slow upstroke with a slow gate, which fits about as well.
    guess = {"tau_in": 0.35, "tau_out": 5, "tau_open": 100, "tau_close": 180, "v_gate": 0.15}
    return hpcfit.fit(first, out, further=others, dt=2, model=MODEL, guess=guess, **BRIEFLY)


@pytest.mark.thorough
def test_three_rates_predict_the_others(rates):
    cycles = [1000, 500, 350]
    true = [cells.duration(cells.steady(cycle), 75) for cycle in cycles]
    found = [np.mean(row["apd"]) for row in rates.restitution(cycles, level=75)]
    assert found == pytest.approx(true, rel=0.01)
    assert rates.parameters["tau_open"] == pytest.approx(cells.CELL["tau_open"], rel=0.1)


@pytest.mark.thorough
def test_each_trace_goes_on_at_its_own_rate(rates):
    ahead = rates.recordings["2"].forecast(400).v.to_numpy()
    assert np.std(ahead - cells.steady(400, 6, 2.0)[-400:]) < 0.03


@pytest.mark.thorough
def test_a_scenario_paces_a_trace_as_its_fit_did(rates):
    pulses = {"start": 3000, "duration": 2, "period": 330}
    ahead = rates.forecast(1800, scenario={"stimulus": [pulses]}, members=0).v.to_numpy()
    true = cells.duration(cells.steady(330), 75)
    assert cells.duration(ahead, 75, 2.0) == pytest.approx(true, rel=0.02)


@pytest.mark.thorough
def test_a_drug_is_told_from_a_change_of_rate():
    before = [cells.steady(cycle, 3, 2.0) for cycle in (800, 400)]
    after = cells.steady(600, 3, 2.0, tau_close=110)
    result = hpcfit.fit(
        before[0],
        further={"fast": before[1], "drug": after},
        dt=2,
        separate=["tau_close"],
        fix={"tau_open": 120},
        **BRIEFLY,
    )
    found = {label: each.parameters["tau_close"] for label, each in result.recordings.items()}
    assert found["drug"] / found["1"] == pytest.approx(110 / 150, rel=0.02)
    assert found["fast"] / found["1"] == pytest.approx(1, rel=0.02)
    assert len({each.parameters["tau_out"] for each in result.recordings.values()}) == 1


@pytest.mark.long
def test_four_rates_of_real_tissue_predict_five_others():
    """The traces are CardioFit's (Cairns, Comstock, Fenton and Cherry)."""
    first, *others = (shared_data(f"restitution/ap{n}b.dat") for n in (500, 300, 190, 130))
    cycles = [400, 260, 220, 170, 150]
    rows = hpcfit.fit(first, further=others, dt=1).restitution(cycles, level=75)
    for cycle, row in zip(cycles, rows, strict=True):
        v = np.loadtxt(shared_data(f"restitution/ap{cycle}b.dat"))
        true = np.mean([cells.duration(v[: len(v) - back], 75) for back in (0, cycle)])
        assert np.mean(row["apd"]) == pytest.approx(true, abs=8)
