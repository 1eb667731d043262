"""The timing of paced beats, against waves that are drawn from formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.cases import TRUTH
from support.drawn import beats

import hpcfit
from hpcfit.analysis.activation import activation_map
from hpcfit.forcing.forcing import STRENGTH
from hpcfit.forcing.pacemaker import Pacemaker
from hpcfit.inference.beat_errors import beat_errors
from hpcfit.solvers.simulation import Times, rollout

PERIOD, PULSE, FRAMES = 61.3, 3.0, 170
ARRIVAL = 4 + np.hypot(*np.indices((6, 9)))
RECORDED = beats(ARRIVAL, PERIOD, FRAMES)


def pacemaker(weight, delay, period=PERIOD, pulse=PULSE):
    timing = {"span": (-10, 30), "first_beat": 0, "lead_in": 0, "duration": pulse}
    return Pacemaker(jnp.array(weight, "f4"), jnp.array(delay, "f4"), period, **timing)


def errors(predicted, recorded=RECORDED, first=0):
    movies = (jnp.array(x[first:], "f4") for x in (recorded, predicted))
    late, longer = beat_errors(pacemaker(0 * ARRIVAL, ARRIVAL), 1.0, jnp.array(first), *movies)
    return PULSE * np.array(late), np.array(longer)


@pytest.mark.parametrize("first", [0, 37])
def test_each_cell_is_late_by_its_own_delay_whatever_its_height(first):
    delay, gain = np.random.default_rng(0).uniform([-2, 0.5], [2, 2], (*ARRIVAL.shape, 2)).T.mT
    late, longer = errors(0.2 + gain * beats(ARRIVAL + delay, PERIOD, FRAMES), first=first)
    np.testing.assert_allclose(late, delay, atol=0.1)
    assert np.abs(longer).max() < 0.003


@pytest.mark.parametrize("delay", [-14, -10, 10, 14])
def test_a_beat_that_is_far_off_keeps_the_sign_of_its_error(delay):
    late, longer = errors(beats(ARRIVAL + delay, PERIOD, FRAMES))
    assert (np.sign(delay) * late > 2 * PULSE).all()
    assert np.abs(longer).max() < 0.03


def test_a_longer_beat_is_not_a_later_one():
    longer_by_two = np.maximum(RECORDED, beats(ARRIVAL + 2, PERIOD, FRAMES))
    late, longer = errors(longer_by_two)
    assert np.abs(late).max() < 0.05
    assert longer == pytest.approx(2 / (0.4 * PERIOD), rel=0.12)


def test_lost_frames_are_bridged_and_cells_without_a_beat_are_not_timed():
    recorded = RECORDED.copy()
    recorded[[8, 9, 70]], recorded[:, 0, 0], recorded[:, 1, 1] = np.nan, np.nan, 0.1
    expected = np.ones(ARRIVAL.shape)
    expected[0, 0] = expected[1, 1] = 0
    late, _ = errors(beats(ARRIVAL + 1, PERIOD, FRAMES), recorded)
    np.testing.assert_allclose(late, expected, atol=0.15)


@pytest.mark.parametrize("pulse", [2.6, 4.0, 11.0])
def test_a_beat_does_not_depend_on_where_its_pulse_falls_between_frames(pulse):
    """Against a run whose frames are single time steps."""
    cable = hpcfit.Simulation("aliev-panfilov", hpcfit.Grid((24,), spacing=0.03))
    forcing = [pacemaker(np.arange(24) < 6, np.full(24, 2.0), 200.0, pulse)]

    def arrivals(parts):
        def voltage(latency):
            params = cable.model.complete(TRUTH) | {"latency": latency}
            times = Times(1 / parts, 30 * parts, 24 // parts)
            keep = {"forcing": forcing, "output": lambda frame: frame.predicted[0]}
            return rollout(cable, params, cable.state_from(), times, **keep)[1][parts - 1 :: parts]

        movies = jax.jit(jax.vmap(voltage))(jnp.arange(4) / 4)
        return [activation_map(v)[16] for v in np.array(movies)]

    assert arrivals(1) == pytest.approx(arrivals(24), abs=0.02 * pulse)


@pytest.mark.parametrize("steps", [1, 2, 3, 8])
@pytest.mark.parametrize("is_traced", [False, True])
def test_a_pulse_is_whole_even_with_fewer_steps_than_parts(steps, is_traced):
    """Without kinetics, it leaves exp(-STRENGTH) of the way to 1."""
    cable = hpcfit.Simulation("aliev-panfilov", hpcfit.Grid((8,), spacing=0.03))
    params = cable.model.complete(TRUTH | {"k": 0.0}) | {"latency": 0.0}
    forcing = [pacemaker(np.ones(8), np.full(8, 1.3), 200.0, pulse=2.6)]
    times = Times(1.0, 6, jnp.array(steps) if is_traced else steps)
    last, _ = rollout(cable, params, cable.state_from(), times, forcing=forcing)
    np.testing.assert_allclose(last[0], 1 - np.exp(-STRENGTH), atol=1e-5)
