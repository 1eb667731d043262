"""Time, channels and the parts of a file that flags choose."""

import contextlib
import itertools

import numpy as np
import pytest
import scipy.io
import tifffile
import xarray
from numpy.testing import assert_array_equal
from support.awkward import other_dye, paced_heart
from support.drawn import beats, rotor

from hpcfit import InputError
from hpcfit.io.labelled import as_netcdf
from hpcfit.io.readers import open_recording
from hpcfit.service.jobs.job_files import load_job
from hpcfit.service.reading import recording_of
from hpcfit.service.runs.registration import input_hashes

HEART = paced_heart(100, (120, 40))
NOISE = np.random.default_rng(0).random((40, 6, 8), np.float32)
MOVIES = {
    "a tall heart": HEART,
    "a noisy one": np.random.default_rng(0).normal(HEART, 100).astype(np.float32),
    "a rotor with no picture under it": rotor((60, 70), (30, 30), 15, 50).astype(np.float32),
}


def chosen(path, **keys):
    return recording_of(load_job(path, {f"recording.{key}": x for key, x in keys.items()}))


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("name", MOVIES)
def test_the_values_tell_which_axis_is_time(tmp_path, name, place):
    stored = np.moveaxis(MOVIES[name], 0, place)
    scipy.io.savemat(tmp_path / "a.mat", {"images": stored})
    for origin in stored, tmp_path / "a.mat":
        recording = open_recording(origin, dx=1, dt=1)
        assert_array_equal(recording.read(), MOVIES[name])
        assert not recording.warnings


def test_a_train_of_plane_waves_keeps_its_first_axis():
    movie = beats(np.indices((40, 200))[1] / 1.5, 40, 60)
    assert open_recording(movie, dx=1, dt=1).shape == (40, 200)


def test_an_earlier_run_keeps_the_axis_that_it_began_with(tmp_path):
    np.save(tmp_path / "a.npy", np.moveaxis(HEART, 0, -1))
    job = load_job(tmp_path / "a.npy", {"defaults": 3, "recording.dx": 1, "recording.dt": 1})
    assert recording_of(job).shape == (40, 100)


@pytest.mark.parametrize("place", [0, 1, 3])
def test_a_short_unnamed_axis_holds_channels_if_one_is_asked_for(place):
    both = np.stack([HEART, other_dye(HEART).astype(np.float32)], place)
    assert_array_equal(open_recording(both, dx=1, dt=1, channel=0).read(), HEART)
    with pytest.raises(InputError, match="--channel") if place == 0 else contextlib.nullcontext():
        assert "--channel" in open_recording(both, dx=1, dt=1).warnings[0]


def test_channels_positions_and_ratios_by_number_or_name(tmp_path):
    values = 1 + np.random.default_rng(0).random((3, 9, 2, 5, 6), np.float32)
    axes = ("position", "time", "channel", "y", "x")
    xarray.DataArray(values, {"channel": ["Di-4", "Rhod/2"]}, axes, "v").to_netcdf(
        path := tmp_path / "a.nc"
    )
    first, second = values[2].swapaxes(0, 1)
    for channel, expected in (1, second), ("rhod/2", second), ("Di-4/1", first / second):
        assert_array_equal(chosen(path, dx=1, dt=1, channel=channel, position=2).read(), expected)
    for keys, cause in [
        ({"channel": 0}, "3 positions: 0, 1, 2; choose one with --position"),
        ({"position": 0}, r"2 channels: 0 \(Di-4\), 1 \(Rhod/2\); choose one with --channel"),
        ({"position": 0, "channel": 2}, "--channel 2 is none of those"),
    ]:
        with pytest.raises(InputError, match=cause):
            chosen(path, dx=1, dt=1, **keys)


@pytest.mark.parametrize("order", [*itertools.permutations(("time", "y", "x"))])
def test_frames_and_a_crop_keep_their_places(tmp_path, order):
    places = {"time": 5 + 2.0 * np.arange(40), "y": 4 - 0.5 * np.arange(6), "x": np.arange(8.0)}
    data = xarray.DataArray(NOISE, places, name="v")
    data.transpose(*order).to_netcdf(tmp_path / "a.nc")
    recording = chosen(tmp_path / "a.nc", frames="3:-2:4", crop="1:4,-5:")
    expected = data[3:-2:4, 1:4, -5:].sortby("y")
    assert_array_equal(recording.read(), expected)
    assert_array_equal(recording.read(slice(2, 5), np.s_[0:3:2, 1:5:3]), expected[2:5, ::2, 1::3])
    assert_array_equal(recording.start + recording.dt * np.arange(recording.frames), expected.time)
    for name, values in recording.coordinates.items():
        assert_array_equal(values, expected[name])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"crop": "0:9,0:4"}, r"within \(6, 8\)"),
        ({"crop": "3:3,0:4"}, "2 or more cells"),
        ({"crop": "0:4"}, "one range for each axis"),
        ({"crop": "0-4,0-4"}, "Y0:Y1,X0:X1"),
        ({"frames": "0:40:0"}, "FIRST:END:STEP"),
        ({"frames": "::20"}, "leaves 2 frame"),
        ({"time_axis": 3}, "no axis"),
    ],
)
def test_a_part_that_is_not_there_is_refused(tmp_path, keys, cause):
    np.save(tmp_path / "a.npy", NOISE)
    with pytest.raises(InputError, match=cause):
        chosen(tmp_path / "a.npy", dx=1, dt=1, **keys)


def stamped(times, **options):
    data = xarray.DataArray(NOISE, {"time": times}, ("time", "y", "x"))
    return open_recording(as_netcdf(data), dx=1, **options)


def test_stamps_that_are_rounded_or_late_still_give_an_even_clock():
    even, late = 2.5 * np.arange(40), np.random.default_rng(0).uniform(0, 0.6, 40)
    for times in np.ceil(even), even + late:
        recording = stamped(times)
        assert (recording.frames, recording.dt) == (40, pytest.approx(2.5, rel=0.005))
    lossy = np.delete(2.5 * np.arange(43), [7, 20, 21]) + late
    for recording in stamped(lossy), stamped(lossy, dt=2.5):
        assert np.flatnonzero(np.isnan(recording.read()[:, 0, 0])).tolist() == [7, 20, 21]


def test_a_pause_is_named():
    times = np.arange(40.0) + 500 * (np.arange(40) >= 25)
    with pytest.raises(InputError, match="501 before frame 25"):
        stamped(times)
    assert "before frame 25" in stamped(times, dt=1).warnings[0]


def test_a_folder_keeps_its_gaps_however_many_there_are(tmp_path):
    numbers = [n for n in range(65) if n % 5 not in (1, 3)]
    for number, frame in zip(numbers, NOISE, strict=False):
        tifffile.imwrite(tmp_path / f"frame{number:04}.tif", frame)
    assert_array_equal(chosen(tmp_path, dx=1, dt=1).read()[numbers], NOISE[: len(numbers)])


@pytest.mark.parametrize("length", [20, 8])
def test_a_folder_of_numbered_blocks_can_be_joined_and_earlier_runs_join_it(tmp_path, length):
    for number, frame in enumerate(NOISE):
        tifffile.imwrite(tmp_path / f"a_{number // length}_{number % length}.tif", frame)
    with pytest.raises(InputError, match="--var in-order"):
        chosen(tmp_path, dx=1, dt=1)
    assert_array_equal(chosen(tmp_path, dx=1, dt=1, var="in-order").read(), NOISE)
    earlier = load_job(tmp_path, {"defaults": 3, "recording.dx": 1, "recording.dt": 1})
    assert_array_equal(recording_of(earlier).read(), NOISE)
    assert input_hashes(earlier)
