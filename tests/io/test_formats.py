"""The formats that cameras and labs write."""

import gc

import av
import h5py
import imageio.v3 as imageio
import netCDF4
import numpy as np
import pytest
import scipy.io
import tifffile
from support.cases import shared_data, write_netcdf

from hpcfit import InputError
from hpcfit.io.readers import open_recording
from hpcfit.preparation.points import on_a_grid

MOVIE = np.random.default_rng(0).integers(100, 4000, (26, 6, 8), np.uint16)


def folder(path):
    path.mkdir()
    (path / "._0.png").write_text("left by a Mac")
    for index, frame in enumerate(MOVIE):
        imageio.imwrite(path / f"frame{index}.png", frame)


def hdf5(path, name, values, **options):
    with h5py.File(path, "w", **options) as file:
        file[name] = values


SCALED = {"finterval": 0.002, "unit": "um", "axes": "TYX"}
WRITERS = {
    "images": folder,
    "plain.tif": lambda p: tifffile.imwrite(p, MOVIE, byteorder=">", compression="zlib"),
    "fiji.tif": lambda p: tifffile.imwrite(
        p, MOVIE, imagej=True, resolution=(0.005, 0.005), metadata=SCALED
    ),
    "bare.tif": lambda p: tifffile.imwrite(
        p, MOVIE, imagej=True, truncate=True, metadata={"axes": "TYX"}
    ),
    "a.npz": lambda p: np.savez(p, movie=MOVIE, fps=500, labels=np.array([None])),
    "a.h5": lambda p: hdf5(p, "rig/camera", MOVIE),
    "first.mat": lambda p: scipy.io.savemat(p, {"data": MOVIE}),
    "last.mat": lambda p: scipy.io.savemat(p, {"data": np.moveaxis(MOVIE, 0, -1)}),
    "v73.mat": lambda p: hdf5(p, "data", np.moveaxis(MOVIE, 0, -1).T, userblock_size=512),
}
TIMED = ("fiji.tif", "a.npz")


@pytest.mark.parametrize("name", WRITERS)
def test_the_same_movie_in_any_format_is_the_same_recording(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    recording = open_recording(
        path, dx=None if name == "fiji.tif" else 0.2, dt=None if name in TIMED else 2
    )
    assert (recording.dt, *recording.spacing) == pytest.approx((2, 0.2, 0.2))
    np.testing.assert_array_equal(recording.read(), MOVIE)
    np.testing.assert_array_equal(
        recording.read(slice(11, 15), (slice(1, 3), slice(2, 7))), MOVIE[11:15, 1:3, 2:7]
    )

    del recording
    gc.collect()  # HDF5 would go on reading the file as it was opened
    victim = {"images": path / "frame7.png"}.get(name, path)
    victim.write_bytes(
        victim.read_bytes()[: victim.stat().st_size * 2 // (3 if "tif" not in name else 7)]
    )
    with pytest.raises(InputError, match="truncated"):
        open_recording(path, dx=1, dt=1).read()


@pytest.mark.parametrize(
    ("name", "codec", "pixels"),
    [("a.avi", "ffv1", "gray"), ("a.mp4", "mpeg4", "yuv420p"), ("a.gif", "gif", "gray")],
)
def test_videos_give_their_frames_and_their_rate(tmp_path, name, codec, pixels):
    movie = (9 * np.arange(20)[:, None, None] + np.indices((16, 32)).sum(0)).astype(np.uint8)
    with av.open(tmp_path / name, "w") as file:
        stream = file.add_stream(codec, 25, width=32, height=16, pix_fmt=pixels)
        for frame in [*(av.VideoFrame.from_ndarray(x, "gray") for x in movie), None]:
            file.mux(stream.encode(frame))
    recording = open_recording(tmp_path / name, dx=1)
    assert recording.dt == 40
    for frames in (slice(5, 9), slice(12, 20), slice(0, 20)):
        assert np.abs(recording.read(frames) - movie[frames]).mean() < (
            4 if codec == "mpeg4" else 1e-6
        )


def test_an_unclear_time_axis_names_its_flag(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"v": MOVIE[:7]})
    with pytest.raises(InputError, match="--time-axis"):
        open_recording(tmp_path / "a.mat", dx=1, dt=1)
    assert open_recording(tmp_path / "a.mat", dx=1, dt=1, time_axis=-1).shape == (7, 6)


def test_dropped_frames_become_gaps(tmp_path):
    numbers = np.delete(np.arange(29), [4, 5, 17])
    with netCDF4.Dataset(write_netcdf(tmp_path / "a.nc", MOVIE), "a") as file:
        file["time"][:] = 3 + 0.5 * numbers
    recording, expected = open_recording(tmp_path / "a.nc"), np.full((29, 6, 8), np.nan)
    expected[numbers] = MOVIE
    assert (recording.start, recording.dt) == (3, 0.5)
    for frames in (slice(None), slice(4, 6), slice(5, 19)):
        np.testing.assert_array_equal(recording.read(frames), expected[frames])


POINTS = np.array([[0.0, 0.0], [0.5, 2.0], [1.5, 1.25], [2.0, 0.5]])
SAMPLES = np.arange(20).reshape(5, 4) / 8
LONG = "time (ms),x,y,v\n" + "".join(
    f"{0.5 * t},{x},{y},{SAMPLES[t, i]}\n" for t in range(5) for i, (x, y) in enumerate(POINTS)
)
WIDE = "time,A1,A2,B1,B2\n" + "".join(
    ",".join(map(str, row)) + "\n"
    for row in [
        ("x", *POINTS[:, 0]),
        ("y", *POINTS[:, 1]),
        *((t / 2, *SAMPLES[t]) for t in range(5)),
    ]
)


@pytest.mark.parametrize("table", [LONG, WIDE], ids=["long", "wide"])
@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_electrode_tables_as_spreadsheets_save_them(tmp_path, table, encoding):
    if encoding != "ascii":
        table = table.replace(",", ";").replace(".", ",").replace("\n", "\r\n") + ";;;\r\n"
    (tmp_path / "a.csv").write_bytes(table.encode(encoding))
    points = open_recording(tmp_path / "a.csv")
    assert points.dt == 0.5
    np.testing.assert_array_equal(points.points, POINTS)
    np.testing.assert_array_equal(points.read(), SAMPLES)

    grid = on_a_grid(points, 0.5, ((0, 2), (0, 2)))
    np.testing.assert_array_equal(grid.read()[:, 2, 3], SAMPLES[:, 2])
    assert grid.offsets[:, 2, 3].tolist() == [0.5, 0]


def test_the_public_files():
    frames = open_recording(shared_data("cosmas/controlV_png"), dx=1, dt=1).read(slice(120))
    np.testing.assert_array_equal(frames, np.load(shared_data("cosmas/controlV.npy"))[:120])
    with pytest.raises(InputError, match="only 1 frame"):
        open_recording(shared_data("01-350_Ca_frame.tif"), dx=1, dt=1)
