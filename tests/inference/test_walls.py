"""Fits of a bulk whose inside is not observed."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import reference
from support.cases import GUESS, TRUTH, Case, worst_error, write_netcdf

import hpcfit
from hpcfit.analysis.phase import rotation_period
from hpcfit.errors import Stopped
from hpcfit.inference import levelling
from hpcfit.inference.replay import recover_state
from hpcfit.inference.stages.phase_fit import PhaseFit
from hpcfit.inference.stages.refine import RefineState
from hpcfit.inference.window import Window, WindowDescent
from hpcfit.recipes.refinement import PLAIN
from hpcfit.recipes.wall import Wall
from hpcfit.service.fitting import Fit
from hpcfit.service.runs import first_format

pytestmark = [pytest.mark.thorough, pytest.mark.xdist_group("wall")]
SPACING = 0.06


def recorded(folder, movie):
    return Case(write_netcdf(folder / "recording.nc", movie[:, 0], SPACING), movie, movie[:0], {})


@pytest.fixture(scope="module")
def wall(tmp_path_factory, spiral):
    """A leaning scroll wave, and the same with only its two surfaces."""
    sheet = spiral.future[-1][:, ::2, ::2]
    start = np.stack([np.roll(sheet, z - 2, -1) for z in range(5)], 1)
    movie = reference.movie(start, TRUTH, SPACING, 1.75, 50, spin_up=10, steps=14)
    seen = movie.copy()
    seen[:, :, 1:-1] = np.nan
    return recorded(tmp_path_factory.mktemp("wall"), seen), movie


def test_the_inside_of_a_wall_is_found_from_its_surfaces(wall):
    settings = {"fit.standard_errors": False, "fit.refine_iterations": 15}
    result = hpcfit.fit(wall[0].path, guess=GUESS, devices=1, settings=settings)
    assert np.sqrt(np.mean((result.read("v_last") - wall[1][-1, 0])[1:-1] ** 2)) < 0.005
    assert worst_error(result.parameters, {name: TRUTH[name] for name in ("D", "k")}) < 0.01
    assert worst_error(result.parameters) < 0.1
    assert not any("phases" in stage for stage in result.read("stage_history"))  # it is thin


def wall_over_a_slab():
    """Under the wall lies a slab that no current reaches."""
    tissue = np.ones((12, 24, 24), bool)
    tissue[5] = False
    return tissue


def test_two_truths_in_the_slab_give_the_same_surfaces(wall):
    simulation = hpcfit.Simulation(
        "aliev-panfilov", hpcfit.Grid((12, 24, 24), SPACING, wall_over_a_slab())
    )
    resting = np.zeros((2, 12, 24, 24))
    resting[:, :5] = wall[1][0]
    turning = resting.copy()
    turning[:, 6:] = wall[1][0, :, :1, ::-1]
    one, other = (simulation.run(x, TRUTH, dt=1.75, frames=49)[:, 0] for x in (resting, turning))
    assert np.abs(one[:, [0, 4]] - wall[1][1:, 0][:, [0, 4]]).max() < 0.02
    assert np.array_equal(one[:, :5], other[:, :5])
    assert np.sqrt(np.mean((one - other)[-10:, 6:] ** 2)) > 0.4


@pytest.mark.long
@pytest.mark.parametrize("deep", [np.inf, 0], ids=["short windows", "hidden rotors"])
def test_the_uncertainty_is_large_only_where_the_surface_says_nothing(
    tmp_path, wall, monkeypatch, deep
):
    monkeypatch.setattr("hpcfit.recipes.wall_phases.DEEP", deep)
    movie = np.full((50, 2, 12, 24, 24), np.nan)
    movie[:, :, [0, 4]] = wall[1][:, :, [0, 4]]
    np.save(tmp_path / "tissue.npy", wall_over_a_slab())
    settings = {
        "model.fix": {name: value for name, value in TRUTH.items() if name != "k"},
        "model.guess": {"k": TRUTH["k"]},
        "tissue.mask": tmp_path / "tissue.npy",
        "fit.refine_iterations": 30,
    }
    fit = Fit.prepare(recorded(tmp_path, movie).job(settings))
    stages = []
    with pytest.raises(Stopped):
        fit.run(
            tmp_path / "run",
            show=lambda update: stages.append(update.stage),
            stop_requested=lambda: stages.count("restart the inside") == 20,
        )
    result = fit.run(tmp_path / "run")
    uncertainty = result.read("uncertainty_map")
    assert np.quantile(uncertainty[:5], 0.99) < 0.05
    assert np.quantile(uncertainty[6:], 0.1) > 0.2
    assert result.summary["inside"]["undetermined"] == pytest.approx(6 / 11, abs=0.06)
    assert any("uncertainty_map" in line for line in result.summary["warnings"])


def test_a_wall_that_is_split_over_devices_is_fitted_alike(tmp_path, wall, monkeypatch):
    monkeypatch.setattr("hpcfit.inference.window.LONGEST_CHUNK", 1)  # else split ones are shorter
    monkeypatch.setattr("hpcfit.recipes.wall_phases.DEEP", 0)

    def losses(name, settings):
        fit = Fit.prepare(
            wall[0].job({"model.guess": GUESS, "fit.refine_iterations": 6} | settings)
        )
        seen = collections.defaultdict(list)
        with pytest.raises(Stopped):
            fit.run(
                tmp_path / name,
                lambda update: seen[update.stage].append(update.loss),
                lambda: len(seen.get("look through the wall", ())) == 3,
            )
        return [chunks[-1] for chunks in seen.values()][2:]

    whole = losses("whole", {})
    assert len(whole) >= 3
    split = losses("split", {"devices.count": 2, "devices.split": [1, 2, 1]})
    assert split == pytest.approx(whole, rel=0.02)


def test_a_long_recording_is_fitted_up_to_its_last_frame(tmp_path, wall):
    looped = np.tile(wall[0].states, (6, 1, 1, 1, 1))
    fit = Fit.prepare(recorded(tmp_path, looped).job({"model.guess": GUESS}))
    plan, cycle = Wall(fit.setup), fit.setup.inputs.survey.cycle
    phases = [stage.frames for stage in fit.planned if isinstance(stage, PhaseFit)]
    assert plan.first <= phases[0].start < phases[-1].start < plan.windows(299)[0].start
    assert phases[-1].stop == 300
    for windows in (plan.windows(), plan.restart_windows()):
        assert 300 - 6 * cycle < plan.first <= windows[0].start
        assert windows[-1].frames.stop == 300
        assert np.diff([window.start for window in windows]).min() >= 0


@pytest.mark.parametrize("afterwards", [0.0, np.nan], ids=["rest", "lost frames"])
def test_waves_that_stop_are_fitted_up_to_their_end(tmp_path, wall, afterwards):
    movie = np.tile(wall[0].states, (6, 1, 1, 1, 1))
    movie[200:] *= afterwards
    setup = Fit.prepare(recorded(tmp_path, movie).job({"model.guess": GUESS})).setup
    last = Wall(setup).windows()[-1].frames
    assert last.start < 180 < 200 <= last.stop < 215


@pytest.mark.parametrize("anchor", [5, 10, 21, 40])
def test_a_wall_stopped_in_the_first_format_goes_on_from_its_own_frame(wall, anchor):
    planned = Wall(Fit.prepare(wall[0].job({"model.guess": GUESS, "defaults": 2})).setup).windows()
    windows = first_format.windows_from(planned, anchor)
    assert min(window.start for window in windows) >= anchor
    assert [window.frames.stop for window in windows[-7:]] == [50] * 7


def test_parameters_that_have_settled_skip_to_the_finest_time_step(wall):
    fit = Fit.prepare(wall[0].job({"model.guess": GUESS}))
    estimate = fit.planned[0].finish(
        fit.planned[0].step(fit.planned[0].start(fit.first_estimate()))
    )
    recover_state(fit.setup.whole(estimate), estimate, 5)
    near = Window(5, 2, 1, PLAIN, resolution=1.8, tolerance=1e-3)  # its parameters are held
    fine = dataclasses.replace(near, resolution=1.1)
    stage = next(x for x in fit.planned if x.name == "look through the wall")
    state = stage.step(RefineState(estimate=estimate, windows=[near] * 3 + [fine] * 2))
    assert (state.done, state.progress) == (3, 0.6)
    assert stage.step(state).progress == 1


def test_even_a_thin_wall_is_restarted_with_other_waves_inside(wall):
    fit = Fit.prepare(wall[0].job({"model.guess": GUESS}))
    estimate = fit.planned[0].finish(
        fit.planned[0].step(fit.planned[0].start(fit.first_estimate()))
    )
    voltages = []
    for restart in range(2):
        Wall(fit.setup).scramble(estimate, restart)
        voltages.append(np.asarray(estimate.state)[0, 0])
    differences = np.sqrt(np.mean(np.subtract(*voltages) ** 2, (1, 2)))
    assert differences[0] == differences[4] == 0
    assert differences[2] > 0.2


def test_levelling_finds_the_diagonal_of_the_gauss_newton_matrix(cable, monkeypatch):
    monkeypatch.setattr(levelling, "DRAWS", 200)
    setup = Fit.prepare(cable.job({"model.guess": TRUTH, "ensemble.members": 1})).setup
    estimate = setup.first_estimate()
    problem, state = setup.whole(estimate), jnp.asarray(cable.states[0], jnp.float32)
    # Off the limits of the fields, at which a derivative is one-sided.
    state = jnp.maximum(state, 1e-3)
    estimate.state = state[None]
    estimate.move(problem.parameters.logs(TRUTH[name] for name in problem.parameters.free), 14)
    window = Window(0, 6, 1, dataclasses.replace(PLAIN, floor=0.0), 1.1, curvature_floor=0.01)
    descent = WindowDescent.begin(
        problem, estimate, window.freedom, estimate.logs, 14, np.zeros((6, 6))
    )
    scales = levelling.levelled_scales(problem, estimate, window, descent)[0]

    def voltages(z):
        moved = state + z * jnp.stack([jnp.ones(64), state[1]])
        later = problem.simulation.run(moved, TRUTH, dt=1.75, frames=6, steps=14)
        return jnp.concatenate([moved[:1], later[:, 0]]).ravel()

    diagonal = np.sum(jax.jacfwd(voltages)(jnp.zeros_like(state)) ** 2, 0)
    pooled = np.array([problem.simulation.geometry.smooth(x, levelling.WIDTH) for x in diagonal])
    np.testing.assert_allclose(scales, (pooled + 0.01 * pooled.mean()) ** -0.5, rtol=0.15)


def test_a_wall_warms_up_with_real_steps_and_follows_its_options(wall):
    fit = Fit.prepare(wall[0].job({"model.guess": GUESS, "fit.rim": 3, "tissue.fields": "D"}))
    estimate = fit.first_estimate()
    for stage in fit.planned[:3]:
        estimate = stage.finish(stage.step(stage.start(estimate)))
    refine = next(stage for stage in fit.planned if stage.name == "look through the wall")
    hidden = np.asarray(estimate.state)[0, 1]
    assert estimate.rim == 3
    assert hidden.max() > 1  # with no steps it would stay at its start, 0.6 x 7.5 / 5
    assert refine.plan(estimate)[-1].freedom.maps
    assert not Wall(fit.setup).state_window(20).freedom.maps
    unrefined = Fit.prepare(wall[0].job({"model.guess": GUESS, "fit.refine": False})).planned[2]
    assert not unrefined.applies(estimate)


def test_waves_that_do_not_repeat_are_fitted_by_short_windows(tmp_path, wall):
    fit = Fit.prepare(recorded(tmp_path, wall[0].states[:26]).job({"model.guess": GUESS}))
    assert not any(isinstance(stage, PhaseFit) for stage in fit.planned)
    plan = Wall(fit.setup)
    assert plan.windows()[0].start == plan.first


@pytest.mark.parametrize("quiet", [(0, 70), (70, 0), (30, 30)])
def test_quiet_frames_do_not_lengthen_the_period(tmp_path, wall, quiet):
    movie = np.pad(np.nan_to_num(wall[0].states), [quiet, *[(0, 0)] * 4])
    movie[:, :, 1:-1] = np.nan
    plan = Wall(Fit.prepare(recorded(tmp_path, movie).job({"model.guess": GUESS})).setup)
    assert plan.period == pytest.approx(rotation_period(wall[1][:, 0]), rel=0.15)
    assert quiet[0] < plan.first < plan.end <= quiet[0] + 50 + plan.period


def test_phases_that_fail_give_way_to_short_windows(wall):
    fit = Fit.prepare(wall[0].job({"model.guess": GUESS}))
    stages, plan = {stage.name: stage for stage in fit.planned}, Wall(fit.setup)
    start, give_up = fit.planned[0], stages["give up the phases"]
    estimate = start.finish(start.step(start.start(fit.first_estimate())))
    estimate.anchor, estimate.loss = plan.first + 5, 1e-3
    assert not give_up.applies(estimate)
    assert stages["look through the wall"].plan(estimate)[0].start == plan.long_start
    estimate.loss = 0.05
    assert give_up.applies(estimate)
    estimate = give_up.finish(give_up.step(give_up.start(estimate)))
    assert stages["look through the wall"].plan(estimate)[0].start == estimate.anchor == plan.first
