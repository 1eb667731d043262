"""What a fit takes from a heart's surface: its mean beat, its arrivals, and one more focus."""

import numpy as np
from scipy.special import expit
from support.clouds import block

from hpcfit.inference.arrivals import Arrivals
from hpcfit.measurements.recording import Recording
from hpcfit.preparation.foci import Guess, another_focus
from hpcfit.preparation.likeness import as_a_cable
from hpcfit.preparation.scales import Scales

FRAMES = np.arange(40.0)[:, None]


def beat(arrival):
    return expit(2.5 * (FRAMES - arrival)) * (arrival + 12 > FRAMES)


def test_a_logistic_front_is_timed_exactly_and_only_once():
    arrival = np.random.default_rng(0).uniform(2, 14, 200)
    found = Arrivals.of(np.float32(beat(arrival) + beat(arrival + 22)))
    np.testing.assert_allclose(found.recorded, arrival, atol=1e-4)
    assert 14 < found.last < 22


def test_a_point_that_rests_is_late_and_one_that_was_missed_is_unknown():
    arrival = np.array([5.3, 99, -4, 7.5, 7.5, 7.5])
    v = np.float32(beat(arrival) + beat(arrival + 22))
    v[:, 3], v[7, 4], v[3, 5] = np.nan, np.nan, np.nan
    found = Arrivals.of(v)
    expected = [5.3, found.last, np.nan, np.nan, np.nan, 7.5]
    np.testing.assert_allclose(found.recorded, expected, atol=1e-4)


def test_another_focus_is_put_under_the_patch_that_fires_early():
    cloud, known, missing = block((30, 20, 5), 1.0), (4, 10, 2), (23.5, 6.5, 1.5)
    distances = [np.linalg.norm(cloud.position - x, axis=1) for x in (known, missing)]
    modelled = np.where(cloud.face == 2, 0.5 * distances[0], np.nan)
    recorded = np.minimum(modelled, 6 + 0.5 * distances[1])
    site = another_focus(cloud, Guess(np.zeros((1, 4)), 0.5, 0.0), recorded, modelled)
    assert np.linalg.norm(site[:3] - missing) < 1.5
    assert abs(site[3] - 6) < 0.6


def test_noise_leaves_a_hearts_mean_beat_as_it_is():
    rng, frames = np.random.default_rng(0), np.arange(60.0)[:, None]
    age = frames - rng.uniform(4, 14, 2000)
    v = expit(2.5 * age) * expit((25 - age) / 3)

    def cable(noise):
        noisy = np.float32(rng.normal(v, noise))
        view = {"shape": v.shape[1:], "spacing": (1.0,), "origin": (0.0,), "frames": len(v)}
        recording = Recording(
            name="v", source=lambda t, x: noisy[(t, *x)], dt=1.0, start=0.0, **view
        )
        return as_a_cable(recording, Scales(25, 60, 1, noise, 1), 1.0).read()

    clean, noisy = cable(0), cable(0.05)
    assert len(noisy) >= len(clean) - 1
    assert np.nanmax(np.abs(noisy[: len(clean) - 1] - clean[:-1])) < 0.04
