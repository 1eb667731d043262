"""Folders of frames or of stacks, placed by their names."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from hpcfit.errors import InputError
from hpcfit.io.formats.known import open_array
from hpcfit.io.readers.opening import open_recording

BOTH = np.random.default_rng(0).integers(100, 4000, (30, 2, 6, 8), np.uint16)
V, CA = BOTH[:, 0], BOTH[:, 1]
same = np.testing.assert_array_equal


def save(path, values, **options):
    if path.suffix == ".png":
        Image.fromarray(values).save(path)
    else:
        tifffile.imwrite(path, values, **dict(metadata=None, photometric="minisblack") | options)


def read(path, **options):
    return open_recording(path, dx=1, dt=1, **options).read()


def without(movie, frames):
    movie = movie.astype(np.float32)
    movie[frames] = np.nan
    return movie


def clock(t):
    """Passes an hour at frame 10, and is not quite even."""
    seconds, ms = divmod(13 * 3600_000 - 20 + 2 * t + (t % 3 == 0), 1000)
    return seconds // 3600, seconds // 60 % 60, seconds % 60, ms


FRAMES = {
    "unpadded": lambda t: f"{t + 1}.png",
    "in tens": lambda t: f"heart2_{10 * t}ms.png",
    "slices": lambda t: f"slice{t}.tif",
    "camera": lambda t: f"cam{t:04d}.tif",
    "epoch first": lambda t: f"{1329144011328 + 2 * t + t % 3}_{t:04d}.png",
    "clock first": lambda t: "{:02d}-{:02d}-{:02d}.{:03d}_".format(*clock(t)) + f"{t}.png",
    "clock last": lambda t: f"a{t}_" + "{:02d}{:02d}{:02d}_{:03d}.png".format(*clock(t)),
    "seconds": lambda t: f"t{0.98 + 0.002 * t:.3f}.png",
}


@pytest.mark.parametrize("lost", [[], [11, 12, 20]])
@pytest.mark.parametrize("kind", FRAMES)
def test_frames_are_placed_by_their_counter(tmp_path, kind, lost):
    files = {t: tmp_path / FRAMES[kind](t) for t in range(30) if t not in lost}
    for t, file in files.items():
        save(file, V[t])
    same(read(tmp_path), without(V, lost))
    stored = open_array(tmp_path)
    assert (stored.files, stored.warnings) == (tuple(files.values()), ())


def test_a_time_stamp_alone_makes_no_gaps(tmp_path):
    for t, frame in enumerate(V):
        save(tmp_path / "{:02d}-{:02d}-{:02d}-{:03d}.png".format(*clock(t)), frame)
    same(read(tmp_path), V)


CHANNELS = {
    "micro-manager 2": lambda t, c: f"img_channel{c:03d}_position000_time{t:09d}_z000.tif",
    "micro-manager 1": lambda t, c: f"img_{t:09d}_{('Cy3', 'DAPI')[c]}_000.tif",
    "words": lambda t, c: f"{('Ca', 'V')[c]}_{t}.png",
    "bare numbers": lambda t, c: f"a_{t}_{c}.png",
    "one counter": lambda t, c: f"a{2 * t + c}_ch{c}.png",
    "one bare counter": lambda t, c: f"a_{c}_{2 * t + c}.png",
    "stamped": lambda t, c: f"{c}_{t}_{9000 + 7 * t + t % 3 + c}.png",
}


@pytest.mark.parametrize("kind", CHANNELS)
def test_two_channels_with_lost_frames(tmp_path, kind):
    for t, c in np.ndindex(30, 2):
        if t != 7 and (t, c) != (12, 1):
            save(tmp_path / CHANNELS[kind](t, c), BOTH[t, c])
    with pytest.raises(InputError, match=r"2 channels.*--channel"):
        read(tmp_path)
    same(read(tmp_path, channel=0), without(V, [7]))
    same(read(tmp_path, channel=1), without(CA, [7, 12]))


def test_positions_channels_and_slices(tmp_path):
    for t, c, p, z in np.ndindex(5, 2, 2, 3):
        save(tmp_path / f"a_w{c + 1}_s{p + 1}_t{t}_z{z}.png", BOTH[t + 5 * z, c] + p)
    expected = CA[:15].reshape(3, 5, 6, 8).swapaxes(0, 1) + 1
    same(read(tmp_path, channel="w2", position="s2"), expected)


def test_names_that_do_not_tell_time_are_refused(tmp_path):
    for a, b in np.ndindex(5, 6):
        save(tmp_path / f"a_{a}_{b}.png", V[a])
    with pytest.raises(InputError, match="which number is time"):
        open_array(tmp_path)


@pytest.mark.parametrize(
    "endings",
    ["@0000 @0001 @0002", " @0001 @0002", " _X2 _X3", " _1 _2", "_0 _12 _21", "8 9 10"],
)
@pytest.mark.parametrize("names", [["V"], ["Ca", "V"], ["ch0_a", "ch1_a"]])
def test_stacks_of_unequal_length_are_joined(tmp_path, names, endings):
    for c, name in enumerate(names):
        for ending, part in zip(endings.split(" "), np.split(BOTH[:, c], [12, 21]), strict=True):
            save(tmp_path / f"{name}{ending}.tif", part, compression="lzw")
    channel = len(names) - 1
    same(read(tmp_path, channel=channel or None), BOTH[:, channel])
    assert not open_array(tmp_path).warnings


def test_stacks_with_a_short_unnamed_axis_have_channels(tmp_path):
    for number, part in enumerate(np.split(BOTH, [12, 21])):
        save(tmp_path / f"a{number}.tif", part, metadata={})
    same(read(tmp_path, channel=1), CA)


def test_a_missing_stack_is_a_gap_if_its_length_is_known(tmp_path):
    for number in (0, 1, 3, 4):
        part = BOTH[6 * number : 6 * number + 6]
        save(tmp_path / f"a{number}.tif", part, imagej=True, metadata=dict(axes="ZCYX"))
    same(read(tmp_path, channel=1), without(CA, slice(12, 18)))
    assert "a1.tif is followed by a3.tif" in open_array(tmp_path).warnings[0]
    save(tmp_path / "a0.tif", BOTH[:5], imagej=True, metadata=dict(axes="TCYX"))
    with pytest.raises(InputError, match="missing stack"):
        open_array(tmp_path)


@pytest.mark.parametrize(("length", "restarts"), [(1, False), (10, False), (10, True)])
def test_ome_files_keep_their_scales_and_stamps(tmp_path, length, restarts):
    for start in range(0, 30, length):
        times = [0.002 * (t + start * (not restarts)) for t in range(length)]
        notes = dict(axes="TYX", TimeIncrement=0.001, PhysicalSizeX=300, PhysicalSizeY=300)
        notes["Plane"] = dict(DeltaT=times)
        save(tmp_path / f"a{start // length}.ome.tif", V[start : start + length], metadata=notes)
    recording = open_recording(tmp_path)
    assert (recording.dt, *recording.spacing) == pytest.approx((2, 0.3, 0.3))
    assert bool(recording.warnings) == restarts
    same(recording.read(), V)


def test_micro_managers_separate_files_have_their_real_times(tmp_path):
    for t, frame in enumerate(V):
        notes = dict(finterval=0.001, Info=f'{{"ElapsedTime-ms": {40 + 2 * t}}}')
        save(tmp_path / f"img_{t:09d}_Default_000.tif", frame, imagej=True, metadata=notes)
    assert open_recording(tmp_path, dx=1).dt == pytest.approx(2)


def test_strays_are_left_out_and_a_cut_frame_is_named(tmp_path):
    for t, frame in enumerate(V):
        save(tmp_path / f"a{t}.tif", frame)
    save(tmp_path / "mask.png", V[0, :3])
    save(tmp_path / "a.tif", V)
    (tmp_path / "broken.tif").write_text("no picture, whatever its name")
    (tmp_path / "notes.txt").write_text("paced")
    same(read(tmp_path), V)
    assert "a.tif and 2 more" in open_array(tmp_path).warnings[0]
    (tmp_path / "a4.tif").write_bytes((tmp_path / "a4.tif").read_bytes()[:-9])
    with pytest.raises(InputError, match=r"truncated \(a4\.tif"):
        read(tmp_path)


def test_a_stack_among_frames_is_not_read_as_one_frame(tmp_path):
    for t in range(60):
        save(tmp_path / f"a{t}.tif", V[:5] if t == 1 else V[0])
    with pytest.raises(InputError, match=r"a1\.tif: it holds 5 pictures"):
        read(tmp_path)


def test_colour_pngs_keep_their_depth_and_their_palette(tmp_path):
    rgb = np.stack([V, CA, V // 2], -1)
    for t in range(5):
        (tmp_path / f"{t}.png").write_bytes(imagecodecs.png_encode(rgb[t]))
    same(open_array(tmp_path).values[...], rgb[:5])
    few = (rgb // 16).astype(np.uint8)
    for t in range(5):
        palette, indices = np.unique(few[t].reshape(-1, 3), axis=0, return_inverse=True)
        picture = Image.fromarray(indices.reshape(few[t].shape[:2]).astype(np.uint8))
        picture.putpalette(palette.tobytes())
        picture.save(tmp_path / f"{t}.png")
    stored = open_array(tmp_path)
    assert stored.axes[-1] == "colour"
    same(stored.values[...], few[:5])
