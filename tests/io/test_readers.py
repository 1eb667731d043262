import itertools
import pickle

import numpy as np
import psutil
import pytest
import scipy.io
import xarray
from support.cases import write_netcdf

from hpcfit import InputError
from hpcfit.io.readers import open_recording
from hpcfit.io.writer import new_recording
from hpcfit.service.analysing import analyse
from hpcfit.service.jobs.job_files import load_job
from hpcfit.service.reading import recording_of
from hpcfit.service.unpacking import unpack

MOVIE = np.random.default_rng(0).random((12, 5, 7), np.float32)


def test_every_format_gives_the_same_recording(tmp_path):
    write_netcdf(tmp_path / "a.nc", MOVIE)
    write_netcdf(tmp_path / "classic.nc", MOVIE, format="NETCDF3_CLASSIC")
    np.save(tmp_path / "a.npy", MOVIE)
    np.save(tmp_path / "odd.npy", np.asfortranarray(MOVIE.astype(">f8"))[..., None])
    scipy.io.savemat(tmp_path / "a.mat", {"rig": {"movie": MOVIE}, "t": np.arange(12), "note": "x"})
    for path in tmp_path.iterdir():
        recording = open_recording(path, dx=0.03, dt=1.75)
        np.testing.assert_array_equal(recording.read(), MOVIE)
        part = recording.crop(slice(2, 9), (slice(1, 4), slice(2, 7)))
        np.testing.assert_array_equal(
            part.read(slice(1, 3), (slice(1, 3), slice(0, 2))), MOVIE[3:5, 2:4, 2:4]
        )


@pytest.mark.parametrize("order", [*itertools.permutations(("z", "y", "x"))])
def test_named_axes_and_masks_are_read_in_any_order(tmp_path, order):
    rng = np.random.default_rng(0)
    places = {"z": 0.25 * np.arange(3), "y": 4 - 0.5 * np.arange(4), "x": 9 + np.arange(5.0)}
    v = xarray.DataArray(rng.random((6, 3, 4, 5), np.float32), {"time": np.arange(6)} | places)
    inner, outer = (xarray.DataArray(rng.random((3, 4, 5)) < 0.8, places) for _ in range(2))
    stored = {
        "v": v.transpose(order[0], "time", *order[1:]),
        "mask": inner.transpose("y", "x", "z"),
    }
    xarray.Dataset(stored).to_netcdf(tmp_path / "in.nc")
    np.save(tmp_path / "mask.npy", outer.transpose(*order))

    settings = {"tissue.mask": str(tmp_path / "mask.npy")}
    recording = recording_of(load_job(tmp_path / "in.nc", settings))
    for part in (recording, recording.crop(region=(slice(1, 3), slice(0, 3), slice(1, 5)))):
        np.testing.assert_array_equal(part.read(), v.where(inner & outer).sel(part.coordinates))

    earlier = recording_of(load_job(tmp_path / "in.nc", {"defaults": 2}))
    np.testing.assert_array_equal(earlier.read(), v.where(inner).transpose("time", *order))


def test_a_wave_is_measured_alike_however_its_file_lies(tmp_path):
    places = {"time": np.arange(60.0), "y": np.arange(12.0), "x": 20 + np.arange(16.0)}
    t, y, x = np.ix_(*places.values())
    v = xarray.DataArray(np.exp(-(((t - 0.7 * y - 0.3 * x - 20) / 5) ** 4)), places, name="v")
    maps = []
    for index, data in enumerate((v, v.transpose("time", "x", "y")[:, :, ::-1])):
        data.to_netcdf(tmp_path / f"{index}.nc")
        analyse(load_job(tmp_path / f"{index}.nc", {}), tmp_path / "maps.nc")
        maps.append(xarray.load_dataset(tmp_path / "maps.nc").activation)
    assert np.isfinite(maps[0]).all()
    xarray.testing.assert_equal(maps[1], maps[0][::-1])


def test_coordinates_that_descend_are_read_at_their_places_and_written_back_in_order(tmp_path):
    coordinates = {"time": np.arange(12), "y": 4 - 0.5 * np.arange(5), "x": np.arange(7)}
    data = xarray.DataArray(MOVIE, coordinates, name="v")
    data.to_netcdf(tmp_path / "in.nc")
    np.save(tmp_path / "mask.npy", mask := np.arange(35).reshape(5, 7) != 8)
    settings = {"tissue.mask": str(tmp_path / "mask.npy")}
    recording = recording_of(load_job(tmp_path / "in.nc", settings))
    part = recording.crop(region=(slice(1, 4), slice(0, 7)))
    np.testing.assert_array_equal(part.read(), data.where(mask).sel(y=part.coordinates["y"]))

    with new_recording(tmp_path / "out.nc", recording, np.arange(12), ["v"]) as file:
        file["v"][:] = recording.as_stored(recording.read())
    written = xarray.load_dataset(tmp_path / "out.nc")
    xarray.testing.assert_equal(written.v, data.where(mask))
    np.testing.assert_array_equal(written.mask, mask)

    earlier = recording_of(load_job(tmp_path / "in.nc", {"defaults": 2}))
    np.testing.assert_array_equal(earlier.read(), MOVIE)


def test_netcdf_as_xarray_writes_it(tmp_path):
    movie, mask = MOVIE.copy(), np.arange(35).reshape(5, 7) != 8
    movie[3, 0, 0] = np.nan
    coordinates = {"y": 4 - 0.2 * np.arange(5), "x": np.float32(0.1) * np.arange(7, dtype="f4")}
    coordinates["time"] = ("time", 100 + 2.0 * np.arange(12), {"units": "ms"})
    data = xarray.Dataset(
        {"signal": (("time", "y", "x"), movie), "mask": (("y", "x"), mask)}, coordinates
    )
    data.transpose("y", "x", "time").to_netcdf(
        tmp_path / "a.nc", encoding={"signal": {"_FillValue": -9.0}}
    )
    recording = open_recording(tmp_path / "a.nc")
    assert (recording.start, recording.dt, recording.spacing) == (100, 2, (0.2, 0.1))
    assert recording.units == {"time": "ms"}
    np.testing.assert_array_equal(recording.read(), np.where(mask, movie, np.nan)[:, ::-1])


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def cut(path):
    path.write_bytes(path.read_bytes()[:-700])


BAD = {
    "missing.nc": (lambda p: None, "no such file"),
    "empty.npy": (lambda p: p.touch(), "empty"),
    "folder.nc": (lambda p: p.mkdir(), "folder"),
    "movie.xyz": (lambda p: p.write_text("abc"), "unknown file type"),
    "text.npy": (lambda p: p.write_text("not an array at all"), "damaged"),
    "cut.nc": (lambda p: cut(write_netcdf(p, MOVIE)), "truncated"),
    "cut3.nc": (lambda p: cut(write_netcdf(p, MOVIE, format="NETCDF3_CLASSIC")), "truncated"),
    "cut.npy": (lambda p: (np.save(p, MOVIE), cut(p)), "truncated"),
    "cut.mat": (lambda p: (scipy.io.savemat(p, {"v": MOVIE}), cut(p)), "truncated"),
    "constant.npy": (lambda p: np.save(p, MOVIE[[0] * 9]), "constant"),
    "nan.npy": (lambda p: np.save(p, MOVIE * np.nan), "NaN"),
    "one.npy": (lambda p: np.save(p, MOVIE[:1]), "only 1 frame"),
    "complex.npy": (lambda p: np.save(p, MOVIE * 1j), "not real"),
    "objects.npy": (lambda p: np.save(p, np.array([Bomb()] * 5)), "pickled"),
    "pickle.npy": (lambda p: p.write_bytes(pickle.dumps(Bomb())), "pickle"),
    "two.mat": (lambda p: scipy.io.savemat(p, {"a": MOVIE, "b": MOVIE}), "--var"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_input_is_refused_with_its_name_and_cause(tmp_path, name):
    write, cause = BAD[name]
    write(tmp_path / name)
    with pytest.raises(InputError) as caught:
        unpack(load_job(tmp_path / name, {"recording.dx": 1, "recording.dt": 1}))
    assert name in str(caught.value)
    assert cause in str(caught.value).split(name)[1]


def test_a_missing_scale_names_its_flag(tmp_path):
    np.save(tmp_path / "a.npy", MOVIE)
    with pytest.raises(InputError, match="--dx"):
        open_recording(tmp_path / "a.npy", dt=1)


def test_a_file_with_strings_is_not_left_open(tmp_path):
    """A handle that was closed out of turn would crash HDF5 at the file's next opening."""
    path = tmp_path / "named.nc"
    xarray.Dataset({"v": (("time", "y", "x"), MOVIE)}, {"name": ["a", "bc"]}).to_netcdf(path)
    recording = open_recording(path, dx=1, dt=1)
    np.testing.assert_array_equal(recording.read(slice(2, 5)), MOVIE[2:5])
    assert str(path) not in [file.path for file in psutil.Process().open_files()]
