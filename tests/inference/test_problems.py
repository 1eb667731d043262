"""A problem's own methods, and stages that few recordings reach."""

import dataclasses

import numpy as np
import pytest
from support import reference
from support.cases import GUESS, QUICK, TRUTH, Case, worst_error

import hpcfit
from hpcfit.inference.experiment import Data
from hpcfit.inference.joint_descent import JointDescent
from hpcfit.inference.probing import probe_one
from hpcfit.inference.sharing import Sharing
from hpcfit.inference.stages.refine import Refine
from hpcfit.recipes import choices, tuning
from hpcfit.recipes.refinement import maps_by_nudging
from hpcfit.recipes.verdict import judge
from hpcfit.service.fitting import Fit
from hpcfit.solvers.simulation import FINE, steps_for

pytestmark = pytest.mark.thorough


def started(case, settings, values=GUESS):
    setup = Fit.prepare(case.job(QUICK | {"model.guess": values} | settings)).setup
    estimate = setup.first_estimate()
    space = setup.inputs.space
    estimate.move(
        space.logs(values.get(name, 1e-9 + (name == "camera_gain")) for name in space.free), 28
    )
    return setup, estimate


def test_two_experiments_share_their_parameters(cable):
    """The first shows only rest, and so says nothing."""
    setup, estimate = started(cable, {})
    problem, descent = setup.whole(estimate), tuning.fine_descent(setup, setup.whole, 0)(estimate)
    paced = problem.experiment
    quiet = dataclasses.replace(
        paced.data.recording, source=lambda *part: 0 * paced.data.recording.read(*part)
    )
    both = dataclasses.replace(paced, data=Data(quiet, problem.layout, 100)), paced
    parts = [dataclasses.replace(descent, problem=problem.of(each)) for each in both]
    descent = JointDescent.of(parts, Sharing.of([problem.parameters] * 2, ()))
    iterates = descent.begin(estimate.members)
    while iterates[0].running:
        descent.advance(estimate.members, iterates, [0])
    assert worst_error(problem.parameters.params(estimate.logs)) < 1e-3


def test_a_map_of_a_time_constant_gets_the_steps_of_its_shortest(cable):
    guess = hpcfit.get_model("mitchell-schaeffer").complete({"D": 1e-4})
    setup, estimate = started(cable, {"tissue.fields": "tau_in"}, guess)
    problem, maps = setup.whole(estimate), np.zeros((1, 1, 64), np.float32)
    maps[..., 9] = np.log(0.25)
    found = problem.steps_for(estimate.logs, FINE, problem.layout.scatter(maps))
    assert found == steps_for(problem.simulation, guess | {"tau_in": guess["tau_in"] / 4}, 1.75)
    assert found > 3 * problem.steps_for(estimate.logs, FINE)


def test_a_map_that_outgrows_its_window_gets_more_steps(cable):
    guess = hpcfit.get_model("mitchell-schaeffer").complete({"D": 1e-4})
    setup, estimate = started(cable, {"tissue.fields": "tau_in"}, guess)
    (window, *_), problem = maps_by_nudging(setup, estimate), setup.whole(estimate)
    refine = Refine(name="", cost=1, problem_of=setup.whole, plan=lambda _: [window], headroom=1.5)
    first = refine._begin(problem, estimate, window)
    assert refine._with_enough_steps(problem, estimate, window, first) is first
    estimate.maps = problem.layout.scatter(np.full((1, 1, 64), np.log(0.25), np.float32))
    later = refine._with_enough_steps(
        problem, estimate, window, dataclasses.replace(first, iteration=7)
    )
    assert later.iteration == 7
    assert later.steps >= 3 * problem.steps_for(estimate.logs, window.resolution)


def test_the_rim_is_not_counted_among_the_observations(spiral):
    setup, estimate = started(spiral, {})
    problem = setup.whole(estimate)
    runs = problem.runs(estimate.logs[None], 0, 14)
    probed = probe_one(problem.experiment, problem.observer(rim=10), runs, range(8), skipped=2)
    assert probed.observations.sum() == 5 * 28 * 28


def test_a_rotor_that_turns_too_fast_is_rescaled_to_the_recorded_period(spiral, tmp_path):
    movie = reference.movie(spiral.future[-1], TRUTH, 0.03, 1.75, 60)
    settled = Case.write(tmp_path, movie, fitted=60)
    fast = TRUTH | {"k": 1.06 * TRUTH["k"], "eps0": 1.06 * TRUTH["eps0"], "D": TRUTH["D"] / 1.06}
    setup, estimate = started(settled, {}, fast)
    estimate.anchor = 59
    estimate.state = setup.whole.budget.layout.scatter(np.float32(movie[-1:]))
    choices.match_period(setup, estimate)
    assert estimate.pace == pytest.approx(1 / 1.06, abs=0.015)
    verdict = judge(setup.inputs.space, estimate, 0, np.array([[9, 3, 3, 0, 3]]), {"held_back": 0})
    assert any(f"multiplied by {estimate.pace:.3f}" in line for line in verdict.warnings)
    assert worst_error(setup.inputs.space.params(estimate.logs)) < 0.015


def test_the_ladder_climbs_from_a_cell_to_the_sheet(spiral):
    result = hpcfit.fit(spiral.path, members=4, devices=1, settings={"fit.ladder": True})
    rungs = [name for name in dict.fromkeys(result.read("stage_history")) if name.startswith("fit")]
    assert rungs == ["fit one cell", "fit a ring", "fit the sheet"]
    assert worst_error(result.parameters) < 1e-3
