"""Spirals that an independent solver ran finer than the pixels, as a camera films them."""

import contextlib
import copy
import dataclasses
import os
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
import xarray
from scipy import ndimage
from support import reference
from support.cases import GUESS, TRUTH, after, result_bits, worst_error
from support.commands import HPCFIT
from support.filming import Shoot, unexplained

import hpcfit
from hpcfit.errors import Stopped
from hpcfit.inference.ensemble import Status
from hpcfit.inference.evidence import Evidence
from hpcfit.inference.filter import CHUNK, Filter
from hpcfit.inference.kalman import Innovations
from hpcfit.inference.stages.shooting import Shooting
from hpcfit.measurements.calibration import Calibration
from hpcfit.recipes import choices, filter_choices, filters
from hpcfit.recipes.filters import Filters
from hpcfit.service.fitting import Fit
from hpcfit.service.jobs.job_files import load_job
from hpcfit.service.runs.checkpoints import Checkpoints
from hpcfit.service.runs.directory import RunDirectory

pytestmark = [pytest.mark.thorough, pytest.mark.xdist_group("filter")]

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
    assert filmed.summary["verdict"] == "good"
    (warning,) = filmed.summary["warnings"]
    assert "become gaps: 31;" in warning
    assert "search fenton-karma" not in stages_of(filmed)


def test_the_errors_are_those_of_true_derivatives(filmed, monkeypatch):
    """Probes that all move less give the same. Long moves would narrow those of k and a."""
    prepared = Fit.prepare(load_job(filmed.directory / "job.toml", {}))
    saved = Checkpoints(RunDirectory(filmed.directory), prepared.layout).restore(prepared.planned)
    stage = next(x for x in prepared.planned if x.name == "filter the held-back frames too")

    def errors():
        state = stage.start(copy.deepcopy(saved.estimate))
        while not state.passes:
            state = stage.step(state)
        return np.sqrt(np.diag(np.linalg.inv(equations[-1][0])))[: len(TRUTH)]

    equations, normal_equations = [], Evidence.normal_equations
    monkeypatch.setattr(
        Evidence,
        "normal_equations",
        lambda *x: equations.append(normal_equations(*x)) or equations[-1],
    )
    usual = errors()
    monkeypatch.setattr(filters, "DIFFERENCES", (2.5e-4, 2.5e-4))
    np.testing.assert_allclose(usual, errors(), rtol=0.12)


def test_a_wave_that_is_astray_early_does_not_cost_the_second_grid(monkeypatch):
    """Each pass there is made to lose a patch of the wave, in its first scored frames."""
    follow, decide, seen = Filter.follow, filter_choices.keep_unless_worse, []

    def astray(self, fit, probes, ensemble, frames, *shares):
        if fit.cells == 2 and frames.start == self.frames.start + 2 * CHUNK:
            runs, members = (np.array(x) for x in ensemble[:2])
            runs[..., :30, :30] = members[..., :30, :30] = 0
            ensemble = ensemble._replace(runs=runs, members=members)
        return follow(self, fit, probes, ensemble, frames, *shares)

    def watched(filters, estimate, fine):
        coarse = estimate.filtered
        decide(filters, estimate, fine)
        seen.extend((coarse, fine, estimate.filtered))
        raise InterruptedError

    monkeypatch.setattr(Filter, "follow", astray)
    monkeypatch.setattr(filter_choices, "keep_unless_worse", watched)
    longer = dataclasses.replace(SHOOT, frames=110, ahead=1)
    with pytest.raises(InterruptedError):
        fit(longer.film(np.random.default_rng(0)).counts)
    coarse, fine, kept = seen
    assert coarse.late_loss == pytest.approx(coarse.loss, rel=0.1)
    assert fine.was_astray and fine.loss == pytest.approx(coarse.loss, rel=0.03)
    assert kept is fine


def test_the_filter_starts_from_the_recorded_wave(filmed, film):
    """Nudging finds it on finer cells than the search had, whose time step is unstable there."""
    prepared = Fit.prepare(load_job(filmed.directory / "job.toml", {}))
    estimate, space = prepared.first_estimate(), prepared.setup.inputs.space
    estimate.move(
        space.logs({**space.params(0 * space.low), **TRUTH}[n] for n in space.free), steps=11
    )
    first = Filters(prepared.setup).first_fit(estimate, np.zeros(0)).first
    assert np.corrcoef(first[0].ravel(), film.voltage[0].ravel())[0, 1] > 0.8


def test_the_camera_is_found(filmed):
    assert filmed.summary["camera"]["blur"] == pytest.approx(SHOOT.blur, abs=0.07)
    assert filmed.summary["camera"]["exposure"] == pytest.approx(SHOOT.exposure, abs=0.1)


def test_the_result_is_the_voltage_behind_the_camera(filmed, film):
    assert unexplained(filmed.read("v")[10:], film.voltage[10:]) < 2e-3
    assert unexplained(filmed.read("v_last"), film.voltage[-1]) < 2e-3
    assert unexplained(forecast(filmed), film.future) < 0.01
    skill = filmed.summary["forecast"]
    assert skill["held_back"] and skill["rms"] < 0.8 * skill["baseline_rms"]


@pytest.mark.long
def test_lost_first_frames_are_passed_over(film):
    counts = film.counts.copy()
    counts[:5] = 0
    summary = fit(counts, **TWO_CELLS).summary
    assert "grid" in summary
    for name in "D", "k", "a":
        assert abs(summary["parameters"][name] - TRUTH[name]) < 3 * summary["standard_errors"][name]
        assert summary["parameters"][name] == pytest.approx(TRUTH[name], rel=0.08)


@pytest.mark.long
def test_pixel_means_without_noise_are_not_taken_for_a_simulations_cells(film):
    result = fit(film.voltage, **TWO_CELLS)
    grid = result.summary["grid"]
    assert grid["cells_per_pixel"] == 2
    assert worst_error(result.parameters, {n: TRUTH[n] for n in ("D", "k", "a")}) < 0.02
    # The truth's own grid leaves four ninths of the error.
    k_error = np.log(result.parameters["k"] / TRUTH["k"])
    assert grid["relative_errors"]["k"] == pytest.approx(k_error, abs=0.015)


@pytest.mark.long
def test_a_third_grid_is_followed_by_members_on_the_second(film, tmp_path, monkeypatch):
    """It is the truth's own. A checkpoint with members on it, too, starts its pass again."""
    np.save(tmp_path / "movie.npy", film.voltage)
    settings = {"recording.dx": SHOOT.dx, "recording.dt": SHOOT.dt, "model.guess": GUESS}
    settings |= {"tissue.refine": 3, "ensemble.members": 2, "devices.count": 1}
    prepared, stages = Fit.prepare(load_job(tmp_path / "movie.npy", settings)), [""]
    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(Filter, "members_cells", lambda _, fit: fit.cells)
        prepared.run(tmp_path / "run", lambda x: stages.append(x.stage), lambda: "3" in stages[-1])
    result = prepared.run(tmp_path / "run")
    assert result.summary["grid"]["cells_per_pixel"] == 3
    assert worst_error(result.parameters, {n: TRUTH[n] for n in ("D", "k", "a")}) < 0.015
    assert unexplained(forecast(result), film.future) < 0.005
    assert [x["status"] for x in result.summary["members"]].count("finished") == 1


@pytest.mark.long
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
    stages = list(result.read("stage_history"))
    assert stages.count("filter") < stages.count("turn the fibres")
    turn = result.read("fibre_angle_map") - film.angle
    assert np.median(np.abs((turn + 90) % 180 - 90)) < 3
    assert result.parameters["D"] == pytest.approx(0.0007, rel=0.1)
    assert result.parameters["D_ani"] == pytest.approx(0.00105, rel=0.1)
    assert result.summary["standard_errors"].keys() == result.parameters.keys()
    assert unexplained(forecast(result), film.future) < 0.05


@pytest.mark.long
def test_electrodes_far_apart_give_the_true_parameters(spiral, tmp_path):
    """One to 36 cells, at random places between them."""
    v = reference.movie(spiral.future[-1], TRUTH, 0.03, 1.75, 90)[:, 0]
    places = np.random.default_rng(0).uniform(0, 47, (2, 64))
    traces = [ndimage.map_coordinates(frame, places, order=1) for frame in v]
    position = ("point", "xyz"), 0.03 * np.column_stack([*places[::-1], 0 * places[0]])
    points = xarray.Dataset({"v": (("time", "point"), traces), "position": position})
    points.assign_coords(time=1.75 * np.arange(len(v))).to_netcdf(tmp_path / "points.nc")
    result = fit(tmp_path / "points.nc", **{"tissue.extent": [[0, 47 * 0.03]] * 2})
    assert "filter without optics" in stages_of(result)
    assert worst_error(result.parameters) < 0.03
    assert unexplained(result.read("v_last"), v[-1]) < 1e-3


@pytest.mark.long
def test_the_true_model_is_found_though_the_search_chose_another(film, monkeypatch):
    """The other imitates so steady a spiral well, so the judge is made stricter."""
    monkeypatch.setattr(filters, "RIGHT_MODEL", 0.992)
    monkeypatch.setattr(choices, "model_score", lambda _, x: 1 + (x.model == "aliev-panfilov"))
    scales = {"dx": SHOOT.dx, "dt": SHOOT.dt, "members": 2, "devices": 1}
    result = hpcfit.fit(film.counts, **scales, settings=TWO_CELLS)
    assert (result.model, result.summary["verdict"]) == ("aliev-panfilov", "good")
    assert worst_error(result.parameters, {n: TRUTH[n] for n in ("D", "k", "a")}) < 0.06
    assert "make way for aliev-panfilov" in stages_of(result)
    assert not {"make way for mitchell-schaeffer", "search fenton-karma"} & stages_of(result)


def test_the_filter_tries_the_second_model_however_nudging_ranks_it(film, tmp_path):
    """Here the first model is out of its reach. Only one with no member left is passed over."""
    np.save(tmp_path / "movie.npy", film.counts)
    scales = {"recording.dx": SHOOT.dx, "recording.dt": SHOOT.dt, "ensemble.members": 2}
    prepared = Fit.prepare(load_job(tmp_path / "movie.npy", scales | {"devices.count": 1}))
    search = next(x for x in prepared.planned if x.name == "search fenton-karma")
    search = dataclasses.replace(search, score=lambda x: 1 + (x.model == "fenton-karma"))
    first = prepared.first_estimate()
    first.members.loss[:] = 1e-4
    state = search.start(first)
    state.members.loss[:] = 0.1, 0.2
    stalled = [SimpleNamespace(running=True, iteration=9, gain=0) for _ in range(2)]
    search._drop_hopeless(state, stalled, search.dropping)
    found = search.finish(state)
    assert (found.model, found.members.active.size) == ("fenton-karma", 1)
    state.members.status[:] = Status.DIVERGED
    assert search.finish(state).model == first.model


@pytest.mark.parametrize("gain", [1, 1e-6, -3000])
def test_a_model_that_predicts_each_frame_exactly_is_not_wrong_in_any_units(gain):
    calibration = Calibration.of_a_voltage((10, 10), filters.FAINT_NOISE)
    calibration.weights *= gain

    def is_wrong(error, is_on_own_grid):
        evidence, ones = Evidence.none(calibration, probes=0), np.ones((10, 10))
        evidence.add(Innovations(ones, error * ones[None], 0 * ones, 0), 1, ones, ones, 0, 0)
        found = SimpleNamespace(calibration=calibration, self_sustained=0.9)
        found.loss, found.is_on_own_grid = evidence.mean_square(calibration.gain()), is_on_own_grid
        return filters.is_wrong(found)

    assert not is_wrong(0.001, is_on_own_grid=True)
    assert is_wrong(0.001, is_on_own_grid=False)
    assert is_wrong(0.01, is_on_own_grid=True)


@pytest.mark.long
def test_waves_from_outside_the_view_go_back_to_nudging(film):
    settings = {"sources.pacing": False, "fit.refine_iterations": 2, "tissue.enlarge": False}
    result = fit(film.counts[:, :, :14], **settings, **{"fit.rim": 3})
    assert {"judge the filter", "polish"} <= stages_of(result)
    assert "grid" not in result.summary


@pytest.mark.long
def test_a_wrong_model_is_fitted_to_free_runs(film, tmp_path, monkeypatch):
    """They resume with the same bits, too."""
    settings = {"model.fix": {"k": 0.9 * TRUTH["k"], "mu1": 1.3 * TRUTH["mu1"]}, "tissue.refine": 1}
    settings["model.guess"] = {n: x for n, x in GUESS.items() if n not in settings["model.fix"]}
    options = {"dx": SHOOT.dx, "dt": SHOOT.dt, "members": 1, "devices": 1, "settings": settings}
    result = hpcfit.fit(film.counts, tmp_path / "whole", **options)
    assert {"fit free runs", "filter the state alone"} <= stages_of(result)
    assert all(result.summary["standard_errors"][name] > 0 for name in settings["model.guess"])
    with monkeypatch.context() as patch:
        patch.setattr(Shooting, "applies", lambda *_: False)
        plain = hpcfit.fit(film.counts, tmp_path / "plain", **options)
    errors = [unexplained(forecast(each), film.future) for each in (result, plain)]
    assert errors[0] < 0.8 * errors[1]

    prepared = Fit.prepare(load_job(result.directory / "job.toml", {}))
    first = list(result.read("stage_history")).index("fit free runs")
    for chunks in first + 2, 3, 3, 3, 3, 99:
        with contextlib.suppress(Stopped):
            prepared.run(tmp_path / "pieces", stop_requested=after(chunks))
    assert result_bits(tmp_path / "pieces") == result_bits(result.directory)


def test_a_stopped_filter_resumes_with_the_same_bits(filmed, tmp_path):
    prepared = Fit.prepare(load_job(filmed.directory / "job.toml", {}))
    for _ in range(30):
        with contextlib.suppress(Stopped):
            prepared.run(tmp_path, stop_requested=after(8))
    assert hpcfit.load(tmp_path).summary["restarts"] > 4
    assert result_bits(tmp_path) == result_bits(filmed.directory)


def test_a_checkpoint_with_other_probes_resumes(filmed, tmp_path, monkeypatch):
    """As that of an earlier release does, which held other unknowns on this grid."""
    job, unknowns = load_job(filmed.directory / "job.toml", {}), Filters.unknowns
    chunks = list(filmed.read("stage_history")).index("filter on 2 x 2 cells a pixel") + 6

    def without_the_last(*arguments):
        found = unknowns(*arguments)
        found.is_free[-1] &= arguments[-1].cells == 1
        return found

    with monkeypatch.context() as patch, pytest.raises(Stopped):
        patch.setattr(Filters, "unknowns", without_the_last)
        Fit.prepare(job).run(tmp_path, stop_requested=after(chunks))
    Fit.prepare(job).run(tmp_path)
    found, errors = hpcfit.load(tmp_path).parameters, filmed.summary["standard_errors"]
    assert all(abs(found[name] - x) < 2 * errors[name] for name, x in filmed.parameters.items())


def test_more_cpu_devices_than_cores_do_not_wait_for_each_other(film, tmp_path):
    np.save(movie := tmp_path / "movie.npy", film.counts)
    guess = ",".join(f"{name}={value}" for name, value in GUESS.items())
    options = "--dx", SHOOT.dx, "--dt", SHOOT.dt, "--guess", guess, "--members", 1, "--devices", 2
    one_core = "taskset", "--cpu-list", min(os.sched_getaffinity(0))
    command = *one_core, HPCFIT, "fit", movie, *options, "--set", "tissue.refine=1", "--out", "run"
    subprocess.run(list(map(str, command)), cwd=tmp_path, capture_output=True, timeout=400)
    assert "filter" in stages_of(hpcfit.load(tmp_path / "run"))


def test_the_lanes_share_out_the_devices(film):
    """Their number is no multiple of the devices'."""
    one, four = (fit(film.counts, devices=n, **{"tissue.refine": 1}) for n in (1, 4))
    assert worst_error(four.parameters, one.parameters) < 0.01
    assert unexplained(four.read("v_last"), one.read("v_last")) < 1e-5
    assert any("one grid only" in line for line in one.summary["warnings"])
    assert one.summary["verdict"] == "approximate"


@pytest.mark.long
def test_triangular_beats_bring_in_the_second_model(tmp_path):
    """The tissue is hpcfit's own model, so this tests the choice and not the accuracy."""
    truth = dict(D=0.045, tau_d=0.2, tau_o=8, tau_r=47, tau_si=60, tau_f_open=23, tau_f_close=2)
    truth |= dict(tau_w_open=100, tau_w_close=70, v_c=0.13, v_si=0.5)
    simulation = hpcfit.Simulation("fenton-karma", hpcfit.Grid((128, 128), 0.25))
    turn = np.arctan2(*(np.indices((128, 128)) - 63.5)) / (2 * np.pi) % 1
    state = simulation.state_from(0.9 * (turn < 0.12), (turn > 0.08) & (turn < 0.45))
    v = np.asarray(simulation.run(state, truth, dt=4, frames=200))[70:, 0]
    v = v.reshape(-1, 64, 2, 64, 2).mean((2, 4))
    counts = np.random.default_rng(0).normal(20_000 - 1500 * v[:110], 50).astype("u2")
    result = hpcfit.fit(counts, tmp_path, dx=0.5, dt=4, devices=1, settings=TWO_CELLS)
    assert result.summary["model"] == "fenton-karma"
    assert "filter on 2 x 2 cells a pixel (fenton-karma)" in stages_of(result)
    assert unexplained(forecast(result, 20), v[110:]) < 0.1
