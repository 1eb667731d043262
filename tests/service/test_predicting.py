"""Scenarios and restitution, from a fit of a ring, against the independent solver."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
from scipy import ndimage
from support import reference
from support.cases import BRIEF, ROOT, TRUTH
from support.commands import hpcfit as command

import hpcfit
from hpcfit.io.readers import open_recording
from hpcfit.preparation.resampling import refined, with_margins
from hpcfit.protocols.threshold import threshold
from hpcfit.service.jobs.scenario import Scenario
from hpcfit.service.results.domain_file import read_domain
from hpcfit.service.timeline import Timeline

pytestmark = pytest.mark.xdist_group("predicting")

DX, DT = 0.03, 1.75
LAST = 35 * DT
X = DX * np.arange(64)
SETTINGS = BRIEF | {"tissue.ring": True, "devices.count": 1}
CODE = """
import hpcfit, dataclasses, pathlib
pathlib.Path({mark!r}).touch()
MODEL = dataclasses.replace(hpcfit.get_model("aliev-panfilov"), name="mine")
"""


@pytest.fixture(scope="module")
def fitted(cable, tmp_path_factory):
    return hpcfit.fit(cable.path, tmp_path_factory.mktemp("ring") / "run", settings=SETTINGS)


def driven(state, parameters, current, times, ring=True):
    """The reference solver's states, each 0.05 apart, under a current that depends on the time."""
    states = [state]
    for time in times:

        def kinetics(v, r, p, time=time):
            dv, dr = reference.aliev_panfilov(v, r, p)
            return dv + current(time + 0.025), dr

        states.append(reference.advance(states[-1], parameters, DX, 0.05, 1, kinetics, ring=ring))
    return np.array(states[1:])


def last_state(result):
    return read_domain(result._place, ["v", "r"])[1].state


def test_a_stimulus_and_a_drug_act_on_the_recordings_clock(fitted):
    resting = X[last_state(fitted).sum(0).argmin()]
    pulse = {
        "start": LAST + 1,
        "duration": 0.5,
        "amplitude": 1.2,
        "centre": [resting],
        "radius": 0.1,
    }
    scenario = {"stimulus": [pulse], "scale": {"a": 1.2, "eps0": 0.5}}
    ahead = fitted.forecast(12, scenario=scenario, members=0)
    given = fitted.parameters
    drugged = given | {"a": 1.2 * given["a"], "eps0": 0.5 * given["eps0"]}
    site = np.abs(X - resting) <= 0.1
    times = np.arange(0, 12 * DT - 0.01, 0.05)
    truth = driven(last_state(fitted), drugged, lambda t: 1.2 * site * (1 < t < 1.5), times)
    np.testing.assert_allclose(ahead.time, LAST + DT * np.arange(1, 13))
    np.testing.assert_allclose(ahead.v, truth[34::35, 0], atol=0.03)
    assert np.abs(ahead.v - fitted.forecast(12).v).max() > 0.5


def test_a_lesion_ends_a_reentry_from_its_own_start(fitted):
    lesion = {"box": [[0.6, 0.7]], "start": LAST + 4.5 * DT}
    ahead = fitted.forecast(70, scenario={"lesion": [lesion]}, members=0).v.values
    free = fitted.forecast(70).v.values
    np.testing.assert_allclose(ahead[:5], free[:5], atol=1e-5)
    assert not ahead[5:, (X >= 0.6) & (X <= 0.7)].any()
    assert ahead[-1].max() < 0.01 and free[-1].max() > 0.8


@pytest.mark.parametrize("cells", [1, 2, 3])
def test_a_box_across_the_pixels_leaves_no_way_round_on_finer_cells_or_margins(tmp_path, cells):
    np.save(tmp_path / "movie.npy", np.zeros((8, 32, 32)))
    pixels = open_recording(tmp_path / "movie.npy", dx=DX, dt=DT)
    view = refined(with_margins(pixels, ((0, 0), (0, 5))), cells)

    def pieces(across):
        scenario = Scenario(lesion=[{"box": [[0.4, 0.5], across]}])
        return ndimage.label(Timeline(scenario, view, pixels, 10).tissue(0))[1]

    assert (pieces([0, 0.93]), pieces([0.03, 0.93]), pieces([0, 0.9])) == (2, 1, 1)


def test_the_spread_is_that_which_the_standard_errors_give(fitted):
    sure = {
        "standard_errors": {"D": 0.002 * fitted.parameters["D"]},
        "correlations": {"D": {"D": 1}},
    }
    result = dataclasses.replace(fitted, summary=fitted.summary | sure)
    ahead = result.forecast(5, members=40)
    moved = fitted.forecast(5, scenario={"scale": {"D": 1.002}}, members=0).v
    assert float(ahead.v_spread.max()) == pytest.approx(float(abs(moved - ahead.v).max()), rel=0.35)
    assert "v_spread" in fitted.forecast(2, scenario={}) and "v_spread" not in fitted.forecast(2)


def test_the_threshold_is_the_current_that_just_starts_a_wave():
    cable, site = hpcfit.Simulation("aliev-panfilov", hpcfit.Grid((64,), DX)), X < 0.07
    found = threshold(cable, cable.model.complete(TRUTH), site, 0.5)
    times, rest = np.arange(0, 20, 0.05), np.zeros((2, 64))
    for factor in 0.95, 1.02:
        v = driven(rest, TRUTH, lambda t, x=factor: x * found * site * (t < 0.5), times, False)[
            :, 0
        ]
        assert (v[:, 12].max() > 0.5) == (factor > 1)


def test_restitution_is_that_of_a_paced_cable(fitted):
    done = command("restitution", fitted.directory, "--cycles", "40,28,8", "--level", 50, "--json")
    rows = json.loads(done.stdout)
    assert [row["rhythm"] for row in rows] == ["regular", "regular", "block"]
    assert rows[2]["apd"][1] is None
    for row in rows[:2]:
        cycle, site = row["cycle"], X < 0.2
        times = np.arange(0, 6 * cycle, 0.05)
        pulses = lambda t, cycle=cycle: 1.5 * site * (t % cycle < 0.3)  # noqa: E731, B023
        v = driven(np.zeros((2, 64)), fitted.parameters, pulses, times, False)[:, 0]
        above = v[-round(1.999 * cycle / 0.05) :] > 0.5 * v[-round(cycle / 0.05) :, 32].max()
        delay = (np.diff(above[:, [30, 40]] * 1, axis=0) > 0).argmax(0) * 0.05
        assert row["apd"] == pytest.approx([0.025 * above[:, 32].sum()] * 2, rel=0.02)
        assert row["speed"] == pytest.approx(10 * DX / (np.diff(delay)[0] % cycle), rel=0.03)


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        ("[[stimulus]]\nduration = 1\ncentre = [9]\nradius = 1", r"stimulus\[1\]: .* x 0 to 1.89"),
        ("[[lesion]]\nbox = [[-3, -1]]", r"lesion\[1\]: it reaches no tissue"),
        ("[[lesion]]\nbox = [[0, 1], [0, 1]]", "one position for each of 1 axes"),
        ("[[lesion]]\nstart = 3", "give centre and radius"),
        ("[[lesion]]\nbox = [[-1, 3]]", "leave no tissue"),
        (
            "[[stimulus]]\nduration = 1\nstart = 5",
            "no stimulus falls within the forecast, from 61.25",
        ),
        ("[[stimulus]]\nduration = 1\nstart = 5\nperiod = 50", "no stimulus falls within"),
        ("[scale]\nepso = 2", "did you mean 'eps0'"),
        ("[scale]\nk = -1", "scale.k"),
        ("[scale]\nk = 1e30", "over 100,000 steps"),
        ("[[stimulis]]", "did you mean 'stimulus'"),
        ("format_version = 2", "a later release"),
    ],
)
def test_a_bad_scenario_is_refused_before_anything_is_written(fitted, scenario, cause, tmp_path):
    (path := tmp_path / "scenario.toml").write_text(scenario)
    with pytest.raises(hpcfit.InputError, match=f"scenario.toml: .*{cause}"):
        hpcfit.forecast(fitted.directory, tmp_path / "ahead.nc", frames=5, scenario=path)
    assert [file.name for file in tmp_path.iterdir()] == ["scenario.toml"]


@pytest.mark.thorough
def test_a_run_keeps_its_python_model_and_executes_it_only_on_request(cable, fitted, tmp_path):
    mark, code, run = tmp_path / "executed", tmp_path / "mine.py", tmp_path / "run"
    code.write_text(CODE.format(mark=str(mark)))
    result = hpcfit.fit(cable.path, run, model=code, settings=SETTINGS)
    np.testing.assert_allclose(result.forecast(3).v, fitted.forecast(3).v, atol=1e-3)
    code.unlink()
    mark.unlink()
    moved, ahead = shutil.move(run, tmp_path / "moved"), ("--frames", 3, "--out", tmp_path / "v.nc")
    command("report", moved)
    assert "--model" in command("forecast", moved, *ahead, status=2).stderr
    code.write_text(CODE.format(mark=str(mark)) + "# changed")
    assert "not the model" in command("forecast", moved, *ahead, "--model", code, status=2).stderr
    assert not mark.exists()
    command("forecast", moved, *ahead, "--model", moved / "model" / "mine.py")
    assert mark.exists()


@pytest.mark.thorough
def test_chosen_conductances_of_a_model_file_are_fitted_and_others_can_be_scaled(tmp_path):
    path = shutil.copy(ROOT / "tests" / "data" / "small_cell.mmt", tmp_path / "cell.mmt")
    model, truth = hpcfit.read_model(path), {"D": 0.08, "g_slow": 0.13}
    cable = hpcfit.Simulation(model, hpcfit.Grid((48,), 0.2))
    pulses = hpcfit.Stimulus(30.0 * (np.arange(48) < 6), start=3, duration=2, period=120)
    v = cable.run(cable.state_from(), truth, dt=1, frames=300, forcing=pulses)[:, 0]
    movie = np.asarray(v - model.fields[0].rest) / model.height
    pulse = {"amplitude": 30, "start": 2, "duration": 2, "period": 120}
    settings = {"stimulus": [pulse | {"box": [[0, 1]]}], "fit.standard_errors": False}
    options = {"dx": 0.2, "dt": 1, "free": ["g_slow"], "members": 2, "devices": 1}
    hpcfit.fit(movie[:200], tmp_path / "run", model=path, **options, settings=settings)
    path.unlink()
    result = hpcfit.load(tmp_path / "run")
    assert result.parameters == pytest.approx(truth, rel=0.03)
    assert np.abs(result.forecast(100).v - movie[200:]).mean() < 0.005
    assert result.forecast(100, scenario={"scale": {"g_fast": 0}}).v[40:, -1].max() < 0.2
