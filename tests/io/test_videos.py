"""Video files, and the colour maps in which movies are shown."""

import av
import numpy as np
import pytest
import tifffile
from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap
from numpy.testing import assert_array_equal
from support.cases import shared_data
from support.drawn import beats
from support.inspecting import inspected, said
from support.videos import page, write_video

from hpcfit import InputError
from hpcfit.io.readers import open_recording

Y, X = np.indices((64, 80))
TISSUE = np.hypot((Y - 32) / 30, (X - 40) / 36) < 1
WAVE = beats(8 + np.hypot(Y - 20, X - 20) / 6, 40, 130, fall=3)
OWN = LinearSegmentedColormap.from_list("own", ["#204060", "#e02090", "#30d0c0", "#f0f060"])
RAMP = (2 * np.arange(90)[:, None, None] + np.indices((16, 32)).sum(0)).astype(np.uint8)


def error(recording):
    found = recording.read()[:, 4:68, 4:84] / 255
    assert np.isfinite(found[:, TISSUE]).mean() > 0.85
    return np.nanquantile(np.abs(found - WAVE)[:, TISSUE], 0.95)


@pytest.mark.parametrize(
    ("colours", "bar"),
    [
        *((colormaps[name], "upright") for name in ("jet", "turbo", "viridis", "hot", "coolwarm")),
        (colormaps["jet"], None),
        (OWN, "upright"),
        (OWN, "level"),
    ],
    ids=lambda x: getattr(x, "name", x),
)
def test_a_colour_map_is_inverted_and_its_bar_left_out(tmp_path, colours, bar):
    path = write_video(tmp_path / "a.mp4", page(WAVE, colours, TISSUE, bar))
    assert error(open_recording(path, dx=1, dt=1)) < 0.05
    facts = inspected(path, dx=1, dt=1)
    assert (facts["polarity"], facts["warnings"]) == ("up", [])
    assert (facts["period"], facts["duration"]) == pytest.approx((40, 16), rel=0.04)


def test_the_same_in_a_tiff_with_a_dark_frame_and_a_map_that_runs_backwards(tmp_path):
    pictures = page(WAVE, colormaps["jet_r"], TISSUE)
    pictures[0] = 0
    tifffile.imwrite(tmp_path / "a.tif", pictures, photometric="rgb")
    facts = inspected(tmp_path / "a.tif", dx=1, dt=1)
    assert (facts["polarity"], facts["gaps"]) == ("down", [0])
    assert facts["duration"] == pytest.approx(16, rel=0.04)


def test_an_unknown_map_with_no_bar_names_its_key(tmp_path):
    path = write_video(tmp_path / "a.mp4", page(WAVE, colormaps["brg"], TISSUE, None))
    assert "recording.colour_map" in said(inspected(path, dx=1, dt=1))
    assert error(open_recording(path, dx=1, dt=1, colour_map="brg")) < 0.05
    with pytest.raises(InputError, match="did you mean 'viridis'"):
        open_recording(path, dx=1, dt=1, colour_map="viridiss")


def test_a_tinted_picture_is_read_by_its_brightness_or_by_one_colour():
    pictures = np.rint(WAVE[..., None] * [40, 200, 10] + 20).astype(np.uint8)
    recording = open_recording(pictures, dx=1, dt=1)
    np.testing.assert_allclose(recording.read(), pictures.mean(-1), rtol=1e-6)
    assert not recording.warnings
    green = open_recording(pictures, dx=1, dt=1, channel="green")
    assert_array_equal(green.read(), pictures[..., 1])


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.avi"])
def test_frames_in_any_order_are_those_of_one_pass(tmp_path, name):
    path = write_video(tmp_path / name, RAMP, g="12", bf="2")
    with av.open(path) as file:
        expected = np.array([frame.to_ndarray(format="rgb24") for frame in file.decode(video=0)])
    recording = open_recording(path, dx=1)
    assert (recording.frames, recording.dt) == (90, pytest.approx(40))
    assert "pass --dt" in recording.warnings[0]
    for first in 70, 11, 12, 50, 0, 85:
        window = slice(first, first + 5)
        np.testing.assert_allclose(recording.read(window), expected[window].mean(-1), atol=1e-4)


@pytest.mark.parametrize("name", ["old.avi", "old.mkv"])
def test_a_title_that_is_not_utf8_does_not_matter(tmp_path, name):
    path = write_video(tmp_path / name, RAMP, "ffv1", "gray", title="20 uM")
    whole = path.read_bytes()
    assert b"20 uM" in whole
    path.write_bytes(whole.replace(b"20 uM", "20 µM".encode("latin-1")))
    assert_array_equal(open_recording(path, dx=1, dt=1).read(), RAMP)


def test_sixteen_bits_are_kept_and_lost_frames_are_gaps(tmp_path):
    movie, times = RAMP[:20] * np.uint16(201), [*range(7), *range(9, 22)]
    path = write_video(tmp_path / "a.avi", movie, "ffv1", "gray16le", times)
    found = open_recording(path, dx=1, dt=1).read()
    assert_array_equal(found[times], movie)
    assert np.isnan(found[7:9]).all()


@pytest.mark.parametrize("name", ["a.avi", "a.mp4"])
def test_a_video_that_is_cut_short_is_refused(tmp_path, name):
    path = write_video(tmp_path / name, page(WAVE, colormaps["gray"], TISSUE))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match="truncated"):
        open_recording(path, dx=1, dt=1)


def test_a_real_simulation_in_colour_has_one_spike_a_beat():
    recording = open_recording(shared_data("fenton_karma_colour.avi"), dx=1, dt=1)
    excited = recording.read()[:, 60, 60:300:40] > 128
    assert np.diff(excited, axis=0).sum(0).tolist() == [2] * 6
