"""Beats at any times and from any sites."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit
from support import reference
from support.cases import shared_data

import hpcfit
from hpcfit.forcing.beat_train import BeatTrain
from hpcfit.inference.train_errors import duration_errors
from hpcfit.measurements.recording import Recording
from hpcfit.preparation.scales import measure_scales
from hpcfit.preparation.uneven_pacing import find_uneven_pacing
from hpcfit.preparation.wave_path import WavePath

SHAPE = (24, 30)


def drawn(beats, frames=620, stretch=1.0, speed=1.5, noise=0.04):
    """Each beat is its time and its site. Waves are `stretch` times as fast along x."""
    y, x = np.indices(SHAPE)
    v = noise * np.random.default_rng(0).standard_normal((frames, *SHAPE))
    for time, (row, column) in beats:
        arrival = time + np.hypot(y - row, (x - column) / stretch) / speed
        age = np.arange(frames)[:, None, None] - arrival
        v += expit(age / 0.6) * expit((45 - age) / 3)
    view = {"shape": SHAPE, "spacing": (1.0, 1.0), "origin": (0.0, 0.0)}
    source = lambda frames, region: v[(frames, *region)]  # noqa: E731
    return Recording(name="drawn", source=source, frames=frames, dt=1.0, start=0.0, **view)


def found_in(recording):
    return find_uneven_pacing(recording, measure_scales(recording))


def test_each_beat_has_its_own_time_and_site():
    near, far = (6, 7), (18, 23)
    beats = [(-20, near), (100, near), (220, near), (305, near), (470, far), (613, far)]
    pacing = found_in(drawn(beats))
    times, sites = zip(*beats[1:], strict=True)
    assert [beat.arrival.min() for beat in pacing.beats] == pytest.approx(times, abs=1.5)
    np.testing.assert_allclose([beat.site for beat in pacing.beats], sites, atol=1)
    assert pacing.first_interval == pytest.approx(120, abs=3)


@pytest.mark.parametrize("first", [-6, 2, 5])
def test_a_beat_that_opens_the_recording_is_fired_once(first):
    pacing = found_in(drawn([(time, (6, 7)) for time in (first, 120, 240, 325, 470)]))
    assert np.diff([beat.arrival.min() for beat in pacing.every_beat]).min() > 55


def test_a_stimulus_that_fails_to_capture_lengthens_no_beat():
    times, onsets = np.arange(400.0)[:, None], np.array([10.0, 130, 300])
    delay = onsets[:, None] + np.arange(8)
    beats = sum(expit(times - x) * expit((x + 50 - times) / 3) for x in delay)
    bump = 0.3 * (np.abs(times - 240) < 10)
    train = BeatTrain(
        jnp.ones(delay.shape),
        jnp.array(delay),
        tuple((x, x + 9) for x in onsets.tolist()),
        lead_in=0,
        duration=2.0,
    )
    errors = duration_errors(train, 1.0, jnp.array(0), jnp.array(beats + bump), jnp.array(beats))
    assert np.abs(errors).max() < 1e-3


@pytest.mark.parametrize("speed", [1.5, 1000])
def test_steady_pacing_is_left_to_the_pacemaker(speed):
    assert found_in(drawn([(30 + 110 * n, (6, 7)) for n in range(5)], speed=speed)) is None


def test_the_cable_along_a_path_keeps_the_beats_and_shows_the_fibres():
    sheet = drawn([(time, (12, 14)) for time in (40, 200, 300, 480)], stretch=1.6, speed=0.6)
    path = WavePath.of(sheet, found_in(sheet), measure_scales(sheet))
    middle = path.cable.read()[:, path.cable.shape[0] // 2]
    assert np.sum(middle > 0.5) == pytest.approx(4 * 45, abs=4)
    assert middle[120:190].std() < 0.02
    assert path.along / path.across == pytest.approx(1.6**2, rel=0.2)
    assert abs(path.fibre_angle) < 5


@pytest.mark.thorough
def test_unseen_beats_are_predicted_from_uneven_ones():
    truth = dict(D=0.12, tau_in=0.3, tau_out=6, tau_open=90, tau_close=60, v_gate=0.13)
    starts = np.cumsum([30, 300, 190, 260, 170, 330, 210, 180, 290, 240])
    site, dt = np.arange(40) < 4, 2
    state, states = np.stack([np.zeros(40), np.ones(40)]), []
    for time in range(0, starts[-1] + 200, dt):

        def kinetics(v, h, p, is_on=time in starts):
            dv, dh = reference.mitchell_schaeffer(v, h, p)
            return dv + 0.3 * site * is_on, dh

        states.append(state[0])
        state = reference.advance(state, truth, 0.4, dt, 10, kinetics)
    v, fitted = np.array(states), 800
    noisy = v[:fitted] + 0.03 * np.random.default_rng(0).standard_normal((fitted, 40))
    result = hpcfit.fit(noisy, dx=0.4, dt=dt, model="mitchell-schaeffer", members=4, devices=1)
    assert len(result.summary["pacing"]["beats"]) == 7
    pulse = {"amplitude": 0.3, "duration": 2, "box": [[0, 1.3]]}
    later = [pulse | {"start": int(start)} for start in starts[7:]]
    ahead = result.forecast(len(v) - fitted, scenario={"stimulus": later}, members=0).v.values
    cuts = starts[7:] // dt - fitted
    lasts, lasted = (np.add.reduceat((x > 0.4).mean(1), cuts) for x in (ahead, v[fitted:]))
    assert np.sqrt(np.mean((lasts - lasted) ** 2)) < 0.2 * lasted.std()


@pytest.mark.long
def test_a_real_premature_beat_is_found_and_fitted():
    path = shared_data("cosmas/s1s2_p90.npz")
    summary = hpcfit.fit(path, dx=1, dt=1, frames="0:600", devices=1).summary
    times = [beat["time"] for beat in summary["pacing"]["beats"]]
    assert np.diff(times) == pytest.approx([150, 150, 90], abs=2)
    assert summary["explained"] > 0.7
