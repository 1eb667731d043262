import numpy as np
import pytest
from support.drawn import beats

from hpcfit.analysis.activation import activation_map
from hpcfit.analysis.forecast_skill import repeat_the_last_cycle
from hpcfit.analysis.waves import Waves


def test_activation_is_interpolated_between_frames():
    crossings = np.array([3.25, 6.5, -4, 99])
    v = 0.5 + 0.1 * (np.arange(10)[:, None] - crossings)
    np.testing.assert_allclose(activation_map(v), [3.25, 6.5, 0, np.nan])


def test_maps_of_a_train_of_plane_waves():
    y, x = np.indices((20, 30))
    arrival = 20 + (0.6 * y + 0.8 * x) / 2
    waves = Waves.of(beats(arrival, period=80, frames=250), 100, 2.0, (0, 0), (0.5, 0.5))
    np.testing.assert_allclose(waves.maps["activation"], 100 + 2 * (arrival + 160), atol=0.2)
    np.testing.assert_allclose(waves.maps["apd50"], 64, atol=0.3)
    np.testing.assert_allclose(waves.maps["speed"], 0.5, rtol=0.05)
    assert waves.period == pytest.approx(160, rel=1e-3)
    assert not waves.tracks.size


def test_repeating_the_last_cycle_is_exact_for_a_periodic_movie():
    movie = np.sin(2 * np.pi * np.arange(200) / 40.5)[:, None]
    np.testing.assert_allclose(repeat_the_last_cycle(movie[:90], 40.5, 110), movie[90:], atol=0.004)
