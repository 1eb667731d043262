"""`fit` on arrays, with no file."""

import dataclasses
import tempfile

import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from support.cases import BRIEF, TRUTH, worst_error

import hpcfit

AP = hpcfit.get_model("aliev-panfilov")
MINE = dataclasses.replace(AP, name="mine")
pytestmark = pytest.mark.xdist_group("library")


def fit(source, *out, **options):
    return hpcfit.fit(source, *out, devices=1, settings=BRIEF | {"tissue.ring": True}, **options)


@pytest.fixture(scope="module")
def from_a_file(cable, tmp_path_factory):
    return fit(cable.path, tmp_path_factory.mktemp("run"))


def test_an_array_gives_what_its_file_gives_and_writes_nothing(
    cable, from_a_file, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    result = fit(cable.states[:, 0], dx=0.03, dt=1.75)
    assert result.parameters == from_a_file.parameters
    assert result.directory is None
    xarray.testing.assert_equal(result.dataset, from_a_file.dataset)
    assert result.dataset.r.dims == ("time", "x")
    np.testing.assert_allclose(result.forecast(6, every=3).v, cable.states[[38, 41], 0], atol=5e-3)
    assert not list(tmp_path.iterdir())
    assert result.summary["stages"] == from_a_file.summary["stages"]
    assert set(result.read("stage_history")) <= set(result.summary["stages"])


def test_an_xarray_brings_its_own_axes_and_units(cable):
    times = np.datetime64("2020-01-01") + np.arange(60) * np.timedelta64(1750, "us")
    coordinates = {"x": ("x", 5 + 0.03 * np.arange(64), {"units": "mm"}), "time": times}
    result = fit(xarray.DataArray(cable.states[:, 0].T, coordinates, ("x", "time")))
    assert worst_error(result.parameters) < 1e-3
    assert result.summary["units"]["D"] == "mm\N{SUPERSCRIPT TWO}/ms"
    assert result.dataset.x[0] == 5


@pytest.mark.parametrize("labelled", [False, True])
def test_a_run_keeps_its_array_and_refuses_another(cable, from_a_file, tmp_path, labelled):
    movie = xarray.load_dataset(cable.path) if labelled else cable.states[:, 0]
    scales = {} if labelled else {"dx": 0.03, "dt": 1.75}
    assert fit(movie, tmp_path, **scales).parameters == from_a_file.parameters
    assert fit(movie, tmp_path, **scales).summary["restarts"] == 0
    with pytest.raises(hpcfit.InputError, match="started with another recording"):
        fit(movie * 0.9, tmp_path, **scales)
    again = hpcfit.fit(tmp_path / "job.toml")
    assert again.parameters == from_a_file.parameters


def test_a_run_holds_no_code_and_knows_its_own_model(cable, from_a_file, tmp_path):
    run, out = tmp_path / "run", tmp_path / "ahead.nc"
    assert fit(cable.path, run, model=MINE).parameters == from_a_file.parameters
    with pytest.raises(hpcfit.InputError, match="a model of your own, 'mine'"):
        hpcfit.load(run).forecast(2)
    hpcfit.forecast(run, out, frames=2, model=MINE)
    np.testing.assert_array_equal(xarray.load_dataset(out).v, from_a_file.forecast(2).v)

    def changed_in_a_corner(y, p):
        dv, dr = AP.rates(y, p)
        return dv, dr + 0.01 * ((y[0] > 0.9) & (y[1] > 2))

    other = dataclasses.replace(MINE, rates=changed_in_a_corner)
    with pytest.raises(hpcfit.InputError, match="not the model"):
        hpcfit.forecast(run, out, frames=2, model=other)
    with pytest.raises(hpcfit.InputError, match="not the one it began with"):
        fit(cable.path, run, model=other)


def test_a_run_knows_its_own_measurement(cable, tmp_path):
    def dye(bend):
        class Dye(hpcfit.Measurement):
            def predict(self, trajectory, parameters):
                return 100 + 50 * (trajectory[:, 0] + bend * trajectory[:, 0] ** 2)

        return Dye()

    movie, scales = dye(0.1).predict(cable.states, {}), {"dx": 0.03, "dt": 1.75}
    first = fit(movie, tmp_path, measurement=dye(0.1), **scales)
    assert fit(movie, tmp_path, measurement=dye(0.1), **scales).parameters == first.parameters
    with pytest.raises(hpcfit.InputError, match="measurement: the one given"):
        fit(movie, tmp_path, measurement=dye(0.11), **scales)


def test_coordinates_that_descend_are_kept(cable, from_a_file):
    turned = xarray.load_dataset(cable.path).isel(x=slice(None, None, -1))
    result = fit(turned)
    assert result.parameters == from_a_file.parameters
    for ours, upright in (
        (result.dataset.v, from_a_file.dataset.v),
        (result.forecast(2).v, from_a_file.forecast(2).v),
    ):
        np.testing.assert_allclose(ours.x, turned.x, atol=1e-6)
        np.testing.assert_array_equal(ours, upright[:, ::-1])


class Exposed(hpcfit.Measurement):
    def predict(self, trajectory, parameters):
        v = trajectory[:, 0]
        return (v + jnp.concatenate([v[:1], v[:-1]])) / 2


class Bleaching(hpcfit.Measurement):
    def predict(self, trajectory, parameters):
        return trajectory[:, 0] * jnp.exp(-1e-4 * jnp.arange(len(trajectory)))[:, None]


class Folded(hpcfit.Measurement):
    def predict(self, trajectory, parameters):
        return (trajectory[:, 0] - 0.1) ** 2


class Blind(hpcfit.Measurement):
    def predict(self, trajectory, parameters):
        return trajectory[:, 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dx": None}, "does not give its pixel size"),
        ({"dt": None}, "pass dt and dx"),
        ({"measurement": Exposed()}, "from that frame's state alone"),
        ({"measurement": Bleaching()}, "from that frame's state alone"),
        ({"model": dataclasses.replace(MINE, fields=[AP.fields[0], hpcfit.Field("x")])}, "rename"),
        ({"source": [["a"]]}, "an array of real numbers"),
        ({"source": np.ones((9, 5))}, "constant in time"),
        ({"model": dataclasses.replace(AP, stiffness=None)}, "is taken"),
        ({"model": print}, "a name or an hpcfit.Model"),
        ({"measurement": Blind}, "an instance"),
        ({"measurement": Blind()}, "rise or fall with the voltage"),
        ({"measurement": Folded()}, "rise or fall with the voltage"),
        ({"guess": {"k": -TRUTH["k"]}}, "guess.k should be greater than 0"),
    ],
)
def test_bad_arguments_are_named_and_leave_no_directory(cable, tmp_path, changes, message):
    arguments = {"source": cable.states[:, 0], "out": tmp_path / "run", "dx": 0.03, "dt": 1.75}
    with pytest.raises(hpcfit.InputError, match=message):
        hpcfit.fit(**arguments | changes, devices=1)
    assert not (tmp_path / "run").exists()
