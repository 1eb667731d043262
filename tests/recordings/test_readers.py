import pickle

import numpy as np
import pytest
import scipy.io
import xarray
from support.cases import write_netcdf

from hpcfit import InputError
from hpcfit.recordings.readers import open_recording
from hpcfit.runs.inputs import read_inputs
from hpcfit.runs.job_files import load_job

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
    np.testing.assert_array_equal(recording.read(), np.where(mask, movie, np.nan))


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
        read_inputs(load_job(tmp_path / name, {"recording.dx": 1, "recording.dt": 1}))
    assert name in str(caught.value)
    assert cause in str(caught.value).split(name)[1]


def test_a_missing_scale_names_its_flag(tmp_path):
    np.save(tmp_path / "a.npy", MOVIE)
    with pytest.raises(InputError, match="--dx"):
        open_recording(tmp_path / "a.npy", dt=1)
