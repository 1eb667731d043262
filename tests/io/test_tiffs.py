"""TIFF stacks as ImageJ, OME, Micro-Manager and tifffile write them."""

import contextlib
import itertools
import json
import struct

import numpy as np
import pytest
import tifffile
from support.cases import shared_data

from hpcfit.errors import InputError
from hpcfit.io.formats.known import open_array
from hpcfit.io.formats.pictures.images import read_image
from hpcfit.io.readers.opening import open_recording

BOTH = np.random.default_rng(0).integers(100, 4000, (20, 2, 18, 16), np.uint16)
V, CA = BOTH[:, 0], BOTH[:, 1]
SCALES = dict(TimeIncrement=1, TimeIncrementUnit="ms", PhysicalSizeX=300, PhysicalSizeY=300)
OME = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
NAMES = ("run.ome.tif", "run_1.ome.tif")


def plain(path, movie=V, **options):
    tifffile.imwrite(path, movie, **dict(metadata=None, photometric="minisblack") | options)
    return path


def read(path, **options):
    return open_recording(path, dx=1, dt=1, **options).read()


def same(found, expected):
    np.testing.assert_array_equal(found, expected)


def described(data, frames=20, channels=1, uuid="0"):
    return (
        f'{OME} UUID="urn:uuid:{uuid}"><Image ID="Image:0"><Pixels DimensionOrder="XYCZT" '
        f'SizeX="16" SizeY="18" SizeZ="1" SizeC="{channels}" SizeT="{frames}" Type="uint16" '
        f'TimeIncrement="0.001" PhysicalSizeX="300" PhysicalSizeY="300">{data}'
        "</Pixels></Image></OME>"
    )


def split_ome(folder, **options):
    """Two channels in two files, 2 ms apart although 1 ms was asked for."""
    data = '<Channel Name="V"/><Channel Name="Ca"/>'
    for part, name in enumerate(NAMES):
        data += f'<TiffData FirstT="{12 * part}" IFD="0" PlaneCount="{(24, 16)[part]}">'
        data += f'<UUID FileName="{name}">urn:uuid:{part}</UUID></TiffData>'
    for t, c in np.ndindex(20, 2):
        data += f'<Plane TheT="{t}" TheC="{c}" TheZ="0" DeltaT="{5 + 0.002 * t + 0.001 * c}"/>'
    pointer = (
        f'{OME} UUID="urn:uuid:1"><BinaryOnly MetadataFile="{NAMES[0]}" UUID="urn:uuid:0"/></OME>'
    )
    texts = described(data, channels=2), pointer
    for name, text, part in zip(NAMES, texts, (BOTH[:12], BOTH[12:]), strict=True):
        plain(folder / name, part, description=text, ome=False, **options)
    return folder / NAMES[0]


def micro_manager(path, places, pixel=300, is_closed=True):
    """`places` are (frame, channel, position). A position's pictures are brighter by its number."""
    summary = dict(Frames=50, Channels=2, Slices=1, Interval_ms=1, ChNames=["V", "Ca"])
    summary = json.dumps(summary | dict(MicroManagerVersion="2.0.3", Positions=1)).encode()
    start = 48 + len(summary) + 20 * 100
    body, index = b"", b""
    for number, (t, c, p) in enumerate(places):
        notes = {"ElapsedTime-ms": 70 + 2 * t + c, "PixelSizeUm": pixel, "PositionName": f"Pos{p}"}
        text, here = json.dumps(notes).encode().ljust(99) + b"\0", start + len(body)
        pixels, data = (BOTH[t, c] + p).astype("<u2").tobytes(), here + 2 + 12 * 13 + 4
        tags = {256: 16, 257: 18, 258: 16, 259: 1, 262: 1, 273: data, 278: 18, 279: len(pixels)}
        tags = dict(sorted((tags | {254: 0, 274: 1, 277: 1, 296: 3}).items()))
        body += struct.pack("<H", 13)
        body += b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
        body += struct.pack("<HHII", 51123, 2, len(text), data + len(pixels))
        is_last = is_closed and number == len(places) - 1
        body += struct.pack("<I", 0 if is_last else data + len(pixels) + len(text)) + pixels + text
        index += struct.pack("<5I", c, 0, t, p, here)
    marks = (54773648, 40 + len(summary), 0, 0, 0, 0, 2355492, len(summary))
    head = b"II*\0" + struct.pack("<9I", start, *marks) + summary
    head += struct.pack("<II", 3453623, len(places) if is_closed else 100) + index
    path.write_bytes(head.ljust(start, b"\0") + body + bytes(0 if is_closed else 999))
    return path


def places(frames, channels=(0, 1), positions=(0,)):
    return list(itertools.product(frames, channels, positions))


def appended(path):
    for frame in V:
        tifffile.imwrite(path, frame, append=True)


def imagej(path, movie=V, axes="TYX", truncate=False, **notes):
    notes = dict(axes=axes, unit="mm") | notes
    options = dict(resolution=(1 / 0.3, 1 / 0.3), truncate=truncate, byteorder=">")
    tifffile.imwrite(path, movie, imagej=True, metadata=notes, **options)
    return path


WRITERS = {
    "plain": plain,
    "lzw": lambda p: plain(p, compression="lzw", predictor=True, byteorder=">", rowsperstrip=4),
    "zstd tiles": lambda p: plain(p, compression="zstd", tile=(16, 16), bigtiff=True),
    "appended": appended,
    "shaped": lambda p: tifffile.imwrite(p, V, byteorder=">"),
    "shaped deflate": lambda p: tifffile.imwrite(p, V, compression="zlib"),
    "shaped bare": lambda p: tifffile.imwrite(p, V, truncate=True),
    "imagej": imagej,
    "imagej slices": lambda p: imagej(p, axes="ZYX"),
    "imagej bare": lambda p: imagej(p, truncate=True),
    "ome": lambda p: tifffile.imwrite(p, V, ome=True, metadata=dict(axes="TYX", **SCALES)),
    "ome unnamed": lambda p: tifffile.imwrite(p, V, ome=True),
    "micro-manager": lambda p: micro_manager(p, places(range(20), [0])),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_stack_is_read_whole_or_not_at_all(tmp_path, kind, caplog):
    WRITERS[kind](path := tmp_path / "a.tif")
    stored = open_array(path)
    same(stored.values[3:17:4, 1::2, 2:9], V[3:17:4, 1::2, 2:9])
    assert (stored.files, stored.warnings) == ((), ())
    same(read(path, time_axis=0), V)
    whole = path.read_bytes()
    for share in (0.2, 0.5, 0.9, 0.98):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(InputError, match=r"truncated \("):
            open_array(path)
    assert not caplog.records


@pytest.mark.parametrize("kind", WRITERS)
def test_changed_bytes_give_a_movie_or_a_refusal(tmp_path, kind):
    WRITERS[kind](path := tmp_path / "a.tif")
    whole, random = np.fromfile(path, np.uint8), np.random.default_rng(1)
    for _ in range(15):
        changed = whole.copy()
        changed[random.integers(-400, 300, 3)] = random.integers(0, 256, 3)
        changed.tofile(path)
        with contextlib.suppress(InputError):
            assert read(path, time_axis=0).size < 100 * V.size


def test_a_size_that_the_file_cannot_hold_is_refused(tmp_path):
    with tifffile.TiffFile(plain(tmp_path / "a.tif", V[0], compression="zlib"), mode="r+") as file:
        file.pages.first.tags["ImageWidth"].overwrite(2**31)
    with pytest.raises(InputError, match="cannot hold"):
        open_array(tmp_path / "a.tif")


def test_imagej_gives_its_interval_but_not_its_playback_rate(tmp_path):
    with pytest.raises(InputError, match=r"33.33 ms.*playback.*--dt"):
        open_recording(imagej(tmp_path / "a.tif", fps=30))
    slices = imagej(tmp_path / "b.tif", axes="ZYX", fps=30, finterval=2, tunit="ms")
    recording = open_recording(slices)
    assert (recording.dt, *recording.spacing) == pytest.approx((2, 0.3, 0.3))


@pytest.mark.parametrize("truncate", [False, True])
def test_an_imagej_hyperstack_keeps_its_axes(tmp_path, truncate):
    deep = np.stack([BOTH, BOTH + 1, BOTH + 2], 1)
    path = imagej(tmp_path / "a.tif", deep, "TZCYX", truncate, spacing=0.5, finterval=0.002)
    recording = open_recording(path, channel=1)
    assert recording.spacing == pytest.approx((0.5, 0.3, 0.3))
    same(recording.read(), deep[:, :, 1])


@pytest.mark.parametrize("options", [{}, dict(compression="lzw", bigtiff=True, byteorder=">")])
@pytest.mark.parametrize("name", [*NAMES, "."])
def test_a_split_series_has_its_channels_and_its_real_times(tmp_path, name, options):
    split_ome(tmp_path, **options)
    with pytest.raises(InputError, match=r"0 \(V\), 1 \(Ca\).*--channel"):
        open_recording(tmp_path / name)
    recording = open_recording(tmp_path / name, channel="Ca")
    assert (recording.dt, *recording.spacing) == pytest.approx((2, 0.3, 0.3))
    same(recording.read(), CA)
    assert set(open_array(tmp_path / name).files) == {tmp_path / part for part in NAMES}
    assert not recording.warnings


@pytest.mark.parametrize("lost", [0, 1])
def test_a_part_is_found_though_renamed_and_named_if_missing(tmp_path, lost):
    split_ome(tmp_path)
    renamed = (tmp_path / NAMES[lost]).rename(tmp_path / "other.tif")
    same(read(tmp_path / NAMES[1 - lost], channel=0), V)
    renamed.unlink()
    with pytest.raises(InputError, match=f"{NAMES[lost]}, which holds .* is missing"):
        open_array(tmp_path / NAMES[1 - lost])


def test_a_renamed_file_is_not_taken_for_the_one_that_has_its_old_name(tmp_path):
    data = '<TiffData PlaneCount="20"><UUID FileName="old.tif">urn:uuid:0</UUID></TiffData>'
    plain(tmp_path / "old.tif", CA)
    same(read(plain(tmp_path / "new.tif", description=described(data))), V)


def test_a_description_does_not_lead_out_of_its_folder(tmp_path):
    (tmp_path / "inner").mkdir()
    outside = plain(tmp_path / "b.tif")
    for name in ("../b.tif", outside):
        data = '<TiffData PlaneCount="10"/><TiffData FirstT="10" PlaneCount="10">'
        text = described(f'{data}<UUID FileName="{name}">urn:uuid:1</UUID></TiffData>')
        with pytest.raises(InputError, match=r"b\.tif, which .* is missing"):
            open_array(plain(tmp_path / "inner/a.tif", V[:10], description=text))


def test_an_ome_acquisition_that_stopped_early_is_read_with_a_warning(tmp_path):
    path = plain(tmp_path / "a.tif", description=described("<TiffData/>", frames=10**9))
    same(read(path), V)
    assert "stopped early" in open_array(path).warnings[0]


@pytest.mark.parametrize("interval", [2, 4])
def test_ome_images_are_positions(tmp_path, interval):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        file.write(V[0, :9], metadata=dict(axes="YX"))
        for movie, start, step in ((V, 0, 2), (CA, 900, interval)):
            planes = dict(DeltaT=list(range(start, 2000, step)[:20]), DeltaTUnit=["ms"] * 20)
            file.write(movie, metadata=dict(axes="TYX", Plane=planes, **SCALES))
    with pytest.raises(InputError, match="2 positions.*" + ("--position", "--var")[interval > 2]):
        open_recording(path)
    recording = open_recording(path, **{("position", "var")[interval > 2]: "1"})
    assert recording.dt == pytest.approx(interval)
    same(recording.read(), CA)


def test_the_micro_manager_stack_of_these_tests_is_one_to_tifffile(tmp_path):
    with tifffile.TiffFile(
        micro_manager(tmp_path / "a_MMStack.ome.tif", places(range(20)))
    ) as file:
        assert file.series[0].kind == "mmstack"
        same(file.asarray()[:20], BOTH)


def test_micro_manager_parts_positions_and_lost_frames(tmp_path):
    for p, (ending, frames) in itertools.product((0, 1), (("", range(9)), ("_1", range(10, 20)))):
        path = micro_manager(
            tmp_path / f"a_MMStack_Pos{p}{ending}.ome.tif", places(frames, positions=[p])
        )
    recording = open_recording(path, channel="Ca", position="Pos1")
    assert (recording.dt, *recording.spacing) == pytest.approx((2, 0.3, 0.3))
    same(recording.read(), np.where(np.arange(20)[:, None, None] == 9, np.nan, CA + 1))
    assert len(open_array(tmp_path).files) == 4
    (tmp_path / "a_MMStack_Pos1.ome.tif").unlink()
    with pytest.raises(InputError, match=r"a_MMStack_Pos1\.ome\.tif, which .* is missing"):
        open_array(path)


@pytest.mark.parametrize("pixel", [0, 1])
def test_micro_manager_uncalibrated_and_never_closed(tmp_path, pixel):
    path = micro_manager(tmp_path / "a.tif", places(range(20))[:-1], pixel, is_closed=False)
    with pytest.raises(InputError, match="--dx"):
        open_recording(path, channel=0)
    same(read(path, channel=0), V[:19])


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("order", [(2, 3, 0, 1), (0, 2, 3, 1), (0, 1, 2, 3), (1, 2, 3, 0)])
def test_an_array_keeps_its_shape_and_only_the_names_it_was_given(tmp_path, order, compression):
    array, path = BOTH.transpose(order), tmp_path / "a.tif"
    plain(path, array, metadata={}, compression=compression)
    stored = open_array(path)
    assert stored.axes == ()
    same(stored.values[1:, ::2, :, 1:], array[1:, ::2, :, 1:])
    plain(path, array, metadata=dict(axes="".join("TCYX"[axis] for axis in order)))
    same(read(path, channel=1), CA)


def test_colour(tmp_path):
    grey, path = (V // 16).astype(np.uint8), tmp_path / "a.tif"
    rgb = np.stack([grey, grey // 2, 255 - grey], -1)
    for values, options in (
        (np.concatenate([rgb, rgb[..., :1]], -1), {}),
        (np.moveaxis(rgb, -1, 1), dict(planarconfig="separate")),
        (rgb, dict(ome=True, metadata=dict(axes="TYXS"))),
    ):
        stored = open_array(plain(path, values, photometric="rgb", **options))
        assert stored.axes == ("time", "y", "x", "colour")
        same(stored.values[...], rgb)
    plain(path, np.full_like(rgb, (200, 90, 30)), photometric="rgb", compression="jpeg")
    np.testing.assert_allclose(open_array(path).values[...][7, 3, 3], (200, 90, 30), atol=2)

    ramp, shuffled = np.arange(256), np.random.default_rng(2).permutation(256)
    for colours, expected in ((ramp, grey), (shuffled, shuffled[grey][..., None] * [1, 0, 0])):
        plain(
            path, grey, photometric="palette", colormap=np.outer([257, 0, 0], colours).astype("u2")
        )
        same(open_array(path).values[...], expected)

    plain(path, rgb[0], photometric="rgb")  # a mask
    same(open_array(path).values[...][0], read_image(path))
    assert read_image(path).shape == V[0].shape


def test_thumbnails_are_no_frames(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        for frame in V:
            file.write(frame, metadata=None)
            file.write(frame[::2, ::2], metadata=None, subfiletype=1)
    same(read(path), V)


@pytest.mark.parametrize(
    ("names", "warns"),
    [("rec@0000 rec@0001", True), ("run run_X2", True), ("a a-file002", True), ("a1 a2", False)],
)
def test_a_stack_that_seems_to_be_continued_says_so(tmp_path, names, warns):
    for path in [plain(tmp_path / f"{name}.tif") for name in names.split()]:
        assert ("folder" in "".join(open_array(path).warnings)) == warns


def test_the_public_ome_files():
    path = shared_data("ome/multi-channel-time-series.ome.tif")
    same(read(path, channel=2), tifffile.imread(path)[:, 2])
    with pytest.raises(InputError, match=r"multifile-Z1\.ome\.tiff, which .* is missing"):
        open_array(shared_data("ome/multifile-Z2.ome.tiff"))
