import numpy as np
import pytest

from hpcfit.io.readers import open_recording
from hpcfit.preparation import conditioning
from hpcfit.preparation.scales import measure_scales


def opened(tmp_path, movie):
    np.save(tmp_path / "movie.npy", movie)
    return open_recording(tmp_path / "movie.npy", dx=0.5, dt=2.0)


def plane_waves():
    """Period 100 frames, 30 above half height, at 2 cells a frame and 37 degrees to the grid."""
    t, y, x = np.ogrid[:500, :20, :24]
    age = (t - (0.6 * y + 0.8 * x) / 2) % 100
    return 1 / (1 + np.exp(-2 * (age - 5))) / (1 + np.exp((age - 35) / 4))


@pytest.mark.parametrize("sign", [1, -1])
def test_camera_counts_become_the_voltage(tmp_path, sign):
    rng, v = np.random.default_rng(0), plane_waves()
    bleaching = (
        3000 * np.exp(-np.arange(500) / 900)[:, None, None] * rng.uniform(0.8, 1.2, v.shape[1:])
    )
    counts = (
        20000
        + bleaching
        + sign * rng.uniform(400, 1200, v.shape[1:]) * v
        + rng.normal(0, 8, v.shape)
    )
    counts[:, 3, 4] = 0
    raw = opened(tmp_path, counts.astype(np.uint16))
    assert not conditioning.looks_scaled(raw)

    decision = conditioning.decide(raw)
    clean = conditioning.apply(raw, decision)
    found = clean.read()
    assert decision.sign == sign
    assert np.isnan(found).any(0).nonzero() == ([3], [4])
    assert np.sqrt(np.nanmean((found - v) ** 2)) < 0.04
    region = slice(5, 9), slice(0, 7)
    np.testing.assert_array_equal(clean.read(slice(40, 50), region), found[40:50, 5:9, :7])


@pytest.mark.parametrize("unlike", [6, 12])
def test_drift_is_removed_where_the_rhythm_hardly_repeats(tmp_path, unlike):
    """Each pixel has its own intervals, as near a meandering rotor."""
    rng, t = np.random.default_rng(0), np.arange(300)[:, None, None, None]
    intervals = rng.uniform(14, 42, (unlike, 8, 8))
    intervals *= 26 / intervals.mean(0)
    starts = np.cumsum(np.tile(intervals, (12 // unlike, 1, 1)), 0)
    v = np.where(t >= starts, np.exp(-(((t - starts) / 7) ** 4)), 0).max(1)
    drift = 0.8 * t[:, 0] / 300
    raw = opened(tmp_path, 30_000 - 2000 * (v + drift) + rng.normal(0, 20, v.shape))
    found = conditioning.apply(raw, conditioning.decide(raw)).read()
    assert np.sqrt(np.mean((found - v) ** 2)) < 0.05


def test_noise_is_not_counted_as_beats(tmp_path):
    v = (np.arange(1000) % 200 < 30)[:, None, None]
    counts = 900 * (v + np.random.default_rng(0).normal(0, 0.3, (1000, 6, 6)))
    assert conditioning.decide(opened(tmp_path, counts)).knots in (4, 5)


def test_one_long_beat_is_not_taken_for_drift(tmp_path):
    counts = 900 * plane_waves()[:70] + np.random.default_rng(0).normal(0, 40, (70, 20, 24))
    assert conditioning.decide(opened(tmp_path, counts)).knots == 1


@pytest.mark.parametrize("noise", [0, 0.05])
def test_scales_come_from_the_data(tmp_path, noise):
    v = plane_waves()
    recording = opened(tmp_path, v + noise * np.random.default_rng(1).standard_normal(v.shape))
    scales = measure_scales(recording)
    assert conditioning.looks_scaled(recording)
    assert (scales.duration, scales.cycle, scales.speed) == pytest.approx((60, 200, 0.5), rel=0.12)
    assert scales.noise == pytest.approx(noise, abs=0.005)


@pytest.mark.parametrize("frames", [170, 199, 201])
def test_bleaching_is_removed_from_barely_two_cycles(tmp_path, frames):
    v = plane_waves()[:frames]
    raw = opened(tmp_path, 20000 + 1000 * v - 400 * np.linspace(0, 1, frames)[:, None, None])
    found = conditioning.apply(raw, conditioning.decide(raw)).read()
    assert np.sqrt(np.mean((found - v) ** 2)) < 0.04
