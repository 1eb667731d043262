"""Which passes the filter keeps, on made-up errors of one parameter."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest

from hpcfit.inference.evidence import BLOCKS, Evidence
from hpcfit.inference.filtered import Filtered
from hpcfit.inference.kalman import Innovations
from hpcfit.inference.posterior import Unknowns
from hpcfit.inference.stages import filtering
from hpcfit.measurements.calibration import Calibration
from hpcfit.recipes.filters import lasting_loss

ONES = np.ones((20, 20))
RULES = dict(frames=range(8), usual=3, fewest=9, least_gain=-1, setback=1.01, recalibration=1.005)
RULES |= dict(first_radius=0.8, radius=0.8, last_radius=0.15, tolerance=0.005, difference=0.005)
RULES |= dict(scatter=3, compared=3, widening=1, noise_width=3, least_noise=0.003)
RULES |= dict(may_end=lambda _: True, last_cycle=6, lasting_loss=lambda fit: fit.loss)
# Beside a coarse fit whose last cycle had nine tenths of its loss.
SECOND_GRID = {
    "lasting_loss": functools.partial(lasting_loss, SimpleNamespace(loss=2.0, late_loss=1.8)),
    "setback": 1.15,
}


@pytest.fixture
def run(monkeypatch):
    """Each pass is scripted as its loss, and how far the parameter is off beside noise of 0.1.

    A third number is the loss of its last cycle.
    """

    def scripted(*script, **changed):
        rng, points, weights, draws = np.random.default_rng(0), [], [], []

        def go_on(state, *_):
            loss, off, *late = script[state.passes]
            points.append(state.fit.logs[0])
            draws.append(state.fit.passes)
            weights.append(state.fit.calibration.weights)
            state.evidence = evidence = Evidence.none(state.fit.calibration, probes=1)
            for frame in range(4 * BLOCKS):
                slope, noise = rng.normal(size=(2, *ONES.shape))
                error = off * slope + 0.1 * noise
                both = np.stack([error, error - 0.005 * slope])
                seen = Innovations(rng.random(ONES.shape), both, error, 0)
                evidence.add(seen, 0.005, ONES, ONES, frame / 16 - 1, frame // 4)
            evidence.mean_square = lambda _: loss
            evidence.late_mean_square = lambda *_: late[0] if late else None
            state.frame, state.recurred = 8, np.zeros((2, 1, 2, 2))
            return True

        monkeypatch.setattr(filtering, "_go_on", go_on)
        calibration = Calibration.of_a_voltage(ONES.shape, 1.0)
        fit = Filtered(*map(np.zeros, (1, 4, 0)), 1, np.zeros((1, 2, 2)), calibration, 0.02, None)
        unknowns = Unknowns(np.arange(5) == 0, *(np.full(5, x) for x in (-9.0, 9.0, 0.0, 1e3)))
        rules = SimpleNamespace(
            **RULES | changed, most=len(script), has_served=lambda _: False, maps=None
        )
        stage = filtering.Filtering(
            name="",
            cost=1,
            filter_of=lambda _: SimpleNamespace(precision=lambda _: ONES, calibrates=True),
            unknowns_of=lambda *_: unknowns,
            passes_of=lambda *_: rules,
            propose=lambda _: fit,
            conclude=None,
        )
        state = stage.start(SimpleNamespace(logs=np.zeros(1), move=lambda _: None))
        while state.progress < 1:
            state = stage.step(state)
        assert len(set(draws)) == len(draws)
        return state.fit, points, weights

    return scripted


def test_a_worse_pass_is_mended_by_a_short_step_if_that_promises_a_new_best(run):
    fit, points, _ = run((1.0, 0.5), (1.5, 0.1), (0.8, 0))
    assert points == pytest.approx([0, 0.5, 0.6], abs=0.01)
    assert fit.loss == 0.8


def test_otherwise_the_step_is_taken_back_to_a_third(run):
    _, points, _ = run((1.0, 0.6), (1.5, 0), (0.8, 0))
    assert points == pytest.approx([0, 0.6, 0.2], abs=0.01)


@pytest.mark.parametrize("last", [(1.5, 0.1), (1.45, 0.01)])
def test_a_stage_never_ends_on_a_detour(run, last):
    fit, *_ = run((1.0, 0.5), (1.5, 0.1), last)
    assert (fit.loss, fit.logs[0]) == (1.0, 0)


@pytest.mark.parametrize("second", [(0.9, 0), (1.5, 0)])
def test_passes_go_on_while_a_wave_is_astray(run, second):
    """No step is needed."""
    script = (1.0, 0), second, (0.1, 0)
    assert run(*script, fewest=2, tolerance=0.02)[0].loss > 0.1
    assert run(*script, fewest=2, tolerance=0.02, may_end=lambda _: False)[0].loss == 0.1


def test_only_a_pass_as_good_as_the_best_moves_the_calibration(run):
    *_, weights = run((2.0, 0.1), (1.0, 0.1), (1.5, 0), (1.008, 0.1), (0.9, 0))
    assert not np.array_equal(weights[0], weights[1])
    np.testing.assert_array_equal(weights[3], weights[4])


@pytest.mark.parametrize(("late", "third_point"), [(0.81, 0.6), (1.35, 0.2), (None, 0.2)])
def test_a_step_stands_if_a_wave_was_astray_only_early_in_its_pass(run, late, third_point):
    _, points, _ = run((1.0, 0.6, 0.9), (1.5, 0, late), (0.8, 0), **SECOND_GRID)
    assert points == pytest.approx([0, 0.6, third_point], abs=0.01)


def test_such_a_pass_counts_by_its_last_cycle_and_leaves_the_calibration(run):
    fit, _, weights = run((1.0, 0.1, 0.9), (1.3, 0.1, 0.81), (1.4, 0, 1.26), **SECOND_GRID)
    assert (fit.loss, fit.fall) == pytest.approx((0.9, 0.9))
    np.testing.assert_array_equal(weights[1], weights[2])


def test_a_last_cycle_that_is_better_by_chance_changes_no_loss(run):
    fit, *_ = run((1.0, 0.1, 0.89), **SECOND_GRID)
    assert fit.loss == 1.0 and not fit.was_astray


@pytest.mark.parametrize(("excited_rows", "has_waves"), [(0, False), (2, True)])
def test_only_frames_with_waves_vouch_for_a_pass(excited_rows, has_waves):
    data = np.random.default_rng(0).normal(0, 0.2, (60, 60))
    data[:excited_rows], data[20:] = 1, np.nan
    assert filtering._has_waves(data) == has_waves
