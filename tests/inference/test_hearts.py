"""Fits on particles, which see only one face of a wall."""

import netCDF4
import numpy as np
import pytest
import tomli_w
import xarray
from support.cases import after, worst_error
from support.clouds import block, save

import hpcfit
from hpcfit.errors import Stopped
from hpcfit.forcing.foci import site_names
from hpcfit.preparation.foci import Guess
from hpcfit.recipes.options import ModelSettings
from hpcfit.service.fitting import Fit
from hpcfit.service.jobs.job_files import load_job
from hpcfit.service.runs.driver import Driver, Position
from hpcfit.service.runs.packing import pack, rebuild, unpack

TRUTH = dict(D=0.5, D_ani=0.8, k=8, a=0.08, eps0=0.06, mu1=0.2, mu2=0.3)
GUESS = dict(D=0.6, D_ani=0.6, k=7, a=0.07, eps0=0.05, mu1=0.17, mu2=0.35)
FOCI = np.array([[5.2, 4.4, 1.0], [19.3, 11.0, 1.6]])
pytestmark = [pytest.mark.thorough, pytest.mark.xdist_group("particles")]


@pytest.fixture(scope="module")
def wall(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wall")
    save(folder / "wall.nc", block((24, 15, 5), 1.0, (2, 1, 0), jitter=0.05))
    stimuli = [
        {"centre": list(x), "radius": 2, "amplitude": 3, "duration": 0.4} for x in FOCI.tolist()
    ]
    simulate = {"dt": 1, "frames": 40, "start": "rest", "observe": "epicardium"}
    job = {
        "recording": {"path": "top.nc"},
        "model": {"name": "aliev-panfilov", "guess": GUESS},
        "tissue": {"particles": "wall.nc"},
        "devices": {"count": 1},
        "simulate": simulate | {"parameters": TRUTH, "stimulus": stimuli},
    }
    (folder / "job.toml").write_text(tomli_w.dumps(job))
    hpcfit.simulate(folder / "job.toml", folder / "top.nc")
    return folder / "job.toml"


def test_two_foci_are_found_under_the_surface(tmp_path, wall):
    result = hpcfit.fit(wall, tmp_path / "run", frames="0:36")
    sites = sorted([site[axis] for axis in "xyz"] for site in result.summary["sites"])
    assert np.linalg.norm(sites - FOCI, axis=1).max() < 1
    assert worst_error(result.parameters, {name: TRUTH[name] for name in ("a", "k", "mu1")}) < 0.05

    ahead = xarray.load_dataset(hpcfit.forecast(tmp_path / "run", tmp_path / "ahead.nc", frames=4))
    recorded = xarray.load_dataset(wall.with_name("top.nc"))
    np.testing.assert_array_equal(ahead.position, recorded.position)
    assert np.nanmax(np.abs(ahead.v.values - recorded.v.values[36:])) < 0.02


def misled(monkeypatch, wall, centres, settings=None):
    """A fit of the foci and the diffusion, whose shortest paths gave these."""
    guess = Guess(np.array([[*x, 0.0] for x in centres]), slowness=0.8, misfit=1, anisotropy=2.2)
    monkeypatch.setattr("hpcfit.recipes.sources.locate_foci", lambda *_: [guess])
    model = {
        "name": "aliev-panfilov",
        "guess": {name: GUESS[name] for name in ("D", "D_ani")},
        "fix": {name: x for name, x in TRUTH.items() if "D" not in name},
    }
    job = load_job(wall, {"ensemble.members": 1} | (settings or {}))
    return Fit.prepare(job.model_copy(update={"model": ModelSettings(**model)}))


def counted(fit):
    stages = [x for x in fit.planned if x.name in ("search aliev-panfilov", "count the foci")]
    position = Position.before(stages, fit.first_estimate())

    def as_from_a_checkpoint(_):
        position.state = rebuild(type(position.state), unpack(pack(position.state)))

    Driver(stages, fit.parameters, as_from_a_checkpoint).run(position)
    return position.estimate


@pytest.mark.parametrize(
    ("centres", "settings"),
    [
        ([(7, 6, 3)], {}),
        ([(7, 6, 3), (17, 9, 4), (21, 13, 1), (12, 2, 2)], {}),
        ([(7, 6, 3), (1, 1, 1)], {"sources.foci": 2}),
    ],
    ids=["too few", "too many", "as many as told, and one astray"],
)
def test_the_foci_are_counted_whatever_the_first_guess(monkeypatch, wall, centres, settings):
    fit = misled(monkeypatch, wall, centres, settings)
    inputs = fit.setup.inputs
    params = inputs.space.params(counted(fit).logs)
    sites = sorted([params[x] for x in site_names(n)[:3]] for n in inputs.source.firing(params))
    assert len(sites) == len(FOCI)
    assert np.linalg.norm(sites - FOCI, axis=1).max() < 1


def test_each_member_that_is_kept_counts_its_own_foci(monkeypatch, wall):
    settings = {"ensemble.members": 2, "ensemble.drop": False}
    fit = misled(monkeypatch, wall, [*FOCI, (12, 2, 2)], settings)
    members, inputs = counted(fit).members, fit.setup.inputs
    assert [len(inputs.source.firing(inputs.space.params(x))) for x in members.logs] == [2, 2]
    assert not np.array_equal(*members.logs)


def test_a_job_of_earlier_defaults_keeps_its_stages_and_its_parameters(monkeypatch, wall):
    fit = misled(monkeypatch, wall, [(7, 6, 3)], {"defaults": 4})
    assert "time the waves" in [stage.name for stage in fit.planned]
    assert fit.setup.inputs.space.free == ("D", "D_ani", "site_radius", *site_names(0))


def test_adam_from_perlin_noise_at_scattered_points_resumes_on_other_devices(tmp_path, wall):
    recorded = xarray.load_dataset(wall.with_name("top.nc")).dropna("point")
    with netCDF4.Dataset(tmp_path / "points.nc", "w") as file:
        for name, size in {"time": 40, "point": 200, "xyz": 3}.items():
            file.createDimension(name, size)
        file.createVariable("time", "f8", "time")[:] = recorded.time
        file.createVariable("position", "f8", ("point", "xyz"))[:] = recorded.position[:200] + 0.2
        file.createVariable("v", "f4", ("time", "point"))[:] = recorded.v[:, :200]
    settings = {
        "recording.path": tmp_path / "points.nc",
        "adam": {"voltage_start": "perlin", "horizons": [{"length": 3, "epochs": 1, "count": 3}]},
        "solver.steps": 6,
    }

    def losses(run, devices, **options):
        with pytest.raises(Stopped):
            fit = Fit.prepare(load_job(wall, settings | {"devices.count": devices}))
            fit.run(tmp_path / run, show=lambda update: seen.append(update.loss), **options)
        return seen[-1]

    seen = []
    whole = losses("alone", 1, stop_requested=after(3))
    losses("moved", 3, stop_requested=after(2))
    assert losses("moved", 1, stop_requested=after(1)) == pytest.approx(whole, rel=1e-4)
