"""Nikon's ND2, Zeiss's CZI and Andor's SIF."""

import contextlib
import sys
import tracemalloc

import nd2
import numpy as np
import pytest
import sif_parser
from pylibCZIrw import czi as zeiss
from support import microscope_files as files

from hpcfit import InputError
from hpcfit.io.readers import open_array, open_recording

MOVIE, OTHER = np.random.default_rng(0).integers(100, 4000, (2, 12, 6, 7), np.uint16)
KEPT = np.delete(np.arange(14), [4, 9])
WRITERS = [files.nd2, files.nd2_compressed, files.czi, files.czi_compressed, files.sif]


def assert_reads(path, expected, **options):
    recording = open_recording(path, **options)
    np.testing.assert_array_equal(recording.read(), expected)
    return recording


def with_gaps(movie):
    whole = np.full((14, *movie.shape[1:]), np.nan)
    whole[KEPT] = movie
    return whole


def block(t, picture, compression=0, tags="", **dimensions):
    height, width = picture.shape
    spans = dict(X=(0, width, width), Y=(0, height, height), T=(t, 1, 1)) | dimensions
    return spans, compression, tags, picture.tobytes()


@pytest.mark.parametrize("write", WRITERS)
def test_a_movie_has_its_values_and_scales(tmp_path, write):
    recording = assert_reads(write(tmp_path, MOVIE), MOVIE, dx=0.3 if write is files.sif else None)
    assert (recording.dt, recording.spacing, recording.start) == (2, (0.3, 0.3), 0)
    assert recording.units["time"] == "ms" and not recording.warnings
    region = (slice(1, 4, 1), slice(2, 7, 1))
    np.testing.assert_array_equal(recording.read(slice(3, 8), region), MOVIE[3:8, 1:4, 2:])


def test_the_formats_own_libraries_agree_with_the_files_written_here(tmp_path):
    np.testing.assert_array_equal(nd2.imread(files.nd2(tmp_path, MOVIE)), MOVIE)
    np.testing.assert_array_equal(sif_parser.np_open(str(files.sif(tmp_path, MOVIE)))[0], MOVIE)
    path = files.write_czi_blocks(tmp_path / "a.czi", [block(0, MOVIE[0], C=(0, 1, 1))])
    with zeiss.open_czi(str(path)) as reader:
        np.testing.assert_array_equal(reader.read()[..., 0], MOVIE[0])


@pytest.mark.parametrize(
    ("write", "name"), [(files.nd2, "nd2"), (files.czi, "czifile"), (files.sif, "sif_parser")]
)
def test_a_missing_library_is_named(tmp_path, monkeypatch, write, name):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InputError, match=rf"library {name} .*pip install 'hpcfit\[all\]'"):
        open_recording(write(tmp_path, MOVIE))


def test_stamps_overrule_the_declared_interval_and_show_lost_frames(tmp_path):
    loops = [files.time_loop(12, period=1.0)]
    czi = files.write_czi(tmp_path / "a.czi", files.czi_frames(MOVIE), increment=0.001)
    tag = "<AcquisitionTime>2020-01-01T10:00:00.{:03d}0000Z</AcquisitionTime>".format
    blocks = [block(t, MOVIE[t], tags=tag(3 * tick)) for t, tick in enumerate(KEPT)]
    for path in (
        files.write_nd2(tmp_path / "a.nd2", MOVIE[..., None], loops, 90 + 3.0 * KEPT),
        files.with_stamps(czi, 500 + 0.003 * KEPT),
        files.write_czi_blocks(tmp_path / "tagged.czi", blocks),
        files.write_sif(tmp_path / "a.sif", MOVIE, 3000 * KEPT),
    ):
        assert assert_reads(path, with_gaps(MOVIE), dx=1).dt == 3


def test_stamps_that_are_blank_or_of_another_movie_are_ignored(tmp_path):
    czi = files.write_czi(tmp_path / "a.czi", files.czi_frames(MOVIE))
    loops = [files.time_loop(12)]
    for path in (
        files.write_nd2(tmp_path / "a.nd2", MOVIE[..., None], loops, [np.nan] * 12),
        files.with_stamps(czi, 0.001 * np.arange(40)),
    ):
        assert assert_reads(path, MOVIE).dt == 2


def test_a_pixel_that_is_uncalibrated_or_the_sensors_is_no_scale(tmp_path):
    frames, loops = MOVIE[..., None], [files.time_loop(12)]
    for path in (
        *(files.write_nd2(tmp_path / f"{um}.nd2", frames, loops, um=um) for um in (None, 1.0)),
        *(
            files.write_czi(tmp_path / f"{m}.czi", files.czi_frames(MOVIE), metres=m)
            for m in (0.0, 1e-6, 1.0)
        ),
        files.sif(tmp_path, MOVIE),
    ):
        with pytest.raises(InputError, match="pass --dx"):
            open_recording(path)


def test_channels_are_chosen_by_name(tmp_path):
    names, both = ("RH237", "Rhod-2"), np.stack([MOVIE, OTHER], -1)
    tiles = files.czi_frames(MOVIE, C=0) + files.czi_frames(OTHER, C=1)
    for path in (
        files.write_nd2(tmp_path / "a.nd2", both, [files.time_loop(12)], names=names),
        files.write_czi(tmp_path / "a.czi", tiles, names),
    ):
        assert_reads(path, OTHER, channel="Rhod-2")
        with pytest.raises(InputError, match=r"0 \(RH237\), 1 \(Rhod-2\)"):
            open_recording(path)


def test_colour_is_red_green_blue(tmp_path):
    bgr = np.stack([OTHER, OTHER, MOVIE], -1)
    for path in (
        files.write_nd2(tmp_path / "a.nd2", bgr, [files.time_loop(12)]),
        files.write_czi(tmp_path / "a.czi", files.czi_frames(bgr), compression=files.ZSTD_SHUFFLED),
    ):
        assert_reads(path, MOVIE, channel="red")


def test_layers_are_depth(tmp_path):
    bulk = np.stack([MOVIE, OTHER], 1)
    loops, times = [files.time_loop(12), files.z_loop(2, 300.0)], np.arange(24.0)
    tiles = files.czi_frames(MOVIE, Z=0) + files.czi_frames(OTHER, Z=1)
    for path in (
        files.write_nd2(tmp_path / "a.nd2", bulk.reshape(24, 6, 7, 1), loops, times),
        files.write_czi(tmp_path / "a.czi", tiles),
    ):
        recording = assert_reads(path, bulk)
        assert (recording.dt, recording.spacing) == (2, (0.3, 0.3, 0.3))


@pytest.mark.parametrize(("axis", "dt"), [(0, 2), (1, 4)])
def test_nd2_positions_lie_outside_or_inside_time(tmp_path, axis, dt):
    loops = [files.time_loop(12, period=0.0)]
    loops.insert(axis, files.position_loop("apex", "base"))
    frames = np.stack([MOVIE, OTHER], axis).reshape(24, 6, 7, 1)
    path = files.write_nd2(tmp_path / "a.nd2", frames, loops)
    assert assert_reads(path, OTHER, position="base").dt == dt


@pytest.mark.parametrize("loops", [[files.time_loop(5000)], [files.time_loop(0)], []])
def test_an_nd2_that_was_stopped_or_has_no_loop_has_the_frames_that_were_taken(tmp_path, loops):
    assert assert_reads(files.write_nd2(tmp_path / "a.nd2", MOVIE[..., None], loops), MOVIE).dt == 2


def test_a_frame_that_was_not_saved_is_a_gap_and_not_black(tmp_path):
    frames, loops = np.nan_to_num(with_gaps(MOVIE)), [files.time_loop(14)]
    tiles = [files.czi_frames(frames)[t] for t in KEPT]
    for path in (
        files.write_nd2(tmp_path / "a.nd2", frames[..., None], loops, lost=(4, 9)),
        files.write_czi(tmp_path / "a.czi", tiles),
    ):
        assert assert_reads(path, with_gaps(MOVIE)).dt == 2


@pytest.mark.parametrize("compression", [None, "zstd0:ExplicitLevel=1", "zstd1:ExplicitLevel=1"])
def test_czi_scenes_are_positions_and_their_tiles_are_joined(tmp_path, compression):
    tiles = files.czi_frames(MOVIE, corner=(-900, 40))
    tiles += files.czi_frames(OTHER[..., :4], scene=1, corner=(5000, 70))
    tiles += files.czi_frames(OTHER[..., 3:], scene=1, corner=(5003, 70))
    path = files.write_czi(tmp_path / "a.czi", tiles, compression=compression)
    assert_reads(path, MOVIE, position=0)
    assert_reads(path, OTHER, position=1)


def test_czi_previews_are_left_out_and_a_false_compression_is_seen_through(tmp_path):
    blocks = [block(t, frame, compression=4) for t, frame in enumerate(MOVIE)]
    blocks += [block(0, OTHER[0, :3, :4], X=(0, 8, 4), Y=(0, 6, 3))]
    assert_reads(files.write_czi_blocks(tmp_path / "a.czi", blocks), MOVIE, dx=1, dt=1)


def test_a_czi_line_scan_is_a_cable(tmp_path):
    lines = MOVIE[:, 0]
    blocks = [block(t, lines[t : t + 6], Y=(0, 1, 1), T=(t, 6, 6)) for t in (0, 6)]
    assert_reads(files.write_czi_blocks(tmp_path / "a.czi", blocks), lines, dx=1, dt=1)


def test_czi_phases_are_not_taken_for_frames(tmp_path):
    blocks = [block(t, MOVIE[t], H=(h, 1, 1)) for t in range(12) for h in range(2)]
    with pytest.raises(InputError, match="several phases"):
        open_array(files.write_czi_blocks(tmp_path / "a.czi", blocks))


@pytest.mark.parametrize("version", [65566, 65567])
def test_a_sifs_second_list_of_stamps_is_not_pixels(tmp_path, version):
    path = files.write_sif(tmp_path / "a.sif", MOVIE, version=version, second_list=True)
    assert_reads(path, MOVIE, dx=1)


def test_a_sif_with_two_cycle_times_warns(tmp_path):
    path = files.write_sif(tmp_path / "a.sif", MOVIE, stack_cycle=0.01)
    assert "2 and 10 ms" in open_recording(path, dx=1).warnings[0]


@pytest.mark.parametrize("write", WRITERS)
def test_a_file_that_is_cut_short_says_so(tmp_path, write):
    path = write(tmp_path, MOVIE)
    whole = path.read_bytes()
    for size in (50, len(whole) // 2):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="truncated"):
            open_recording(path, dx=1)


@pytest.mark.parametrize("write", WRITERS)
def test_damage_gives_an_input_error_or_a_small_movie(tmp_path, write):
    path, random = write(tmp_path, MOVIE[:5]), np.random.default_rng(0)
    whole = np.fromfile(path, np.uint8)
    used = np.flatnonzero(np.convolve(whole, np.ones(7), "same"))
    open_recording(path, dx=1)
    tracemalloc.start()
    try:
        for trial in range(100):
            damaged = whole[: random.integers(len(whole))] if trial % 5 == 0 else whole.copy()
            if trial % 5:
                damaged[random.choice(used, 3)] = random.integers(256, size=3)
            damaged.tofile(path)
            with contextlib.suppress(InputError):
                open_recording(path, dx=1, by_values=False).read()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
