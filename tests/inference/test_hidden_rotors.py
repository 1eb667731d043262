"""A rotor in a fin of tissue that is seen only at two edges, as a septum is at its junctions."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import reference
from support.cases import GUESS, TRUTH, Case, write_netcdf

from hpcfit.inference import time_reversal
from hpcfit.inference.hidden_rotors import Rotor
from hpcfit.service.fitting import Fit
from hpcfit.service.runs.driver import Driver, Position
from hpcfit.service.runs.packing import pack, rebuild, unpack

pytestmark = [pytest.mark.thorough, pytest.mark.xdist_group("fin")]
SPACING = 0.05
SETTINGS = {"model.guess": GUESS}


@pytest.fixture(scope="module")
def fin(tmp_path_factory):
    z, x = np.indices((30, 40)) - np.array([13.0, 22.0])[:, None, None]
    phase = np.arctan2(z, x) / (2 * np.pi) % 1
    start = np.stack([0.95 * (phase < 0.15), 1.8 * ((phase > 0.1) & (phase < 0.5))])
    sheet = reference.movie(start, TRUTH, SPACING, 1.75, 56, spin_up=60, steps=14, stencil=5)
    movie = np.repeat(sheet[:, :, :, None], 3, 3)
    seen = movie[:, 0].copy()
    seen[:, 1:-1] = np.nan
    path = write_netcdf(tmp_path_factory.mktemp("fin") / "recording.nc", seen, SPACING)
    return Case(path, movie, movie[:0], {})


def run(fit, stages, estimate, save=lambda _: None):
    position = Position.before(stages, estimate)
    Driver(stages, fit.parameters, lambda _: None, save, save_every=0).run(position)
    return position.estimate


def as_if_resumed(position):
    position.state = rebuild(type(position.state), unpack(pack(position.state)))


@pytest.mark.parametrize("devices", [{}, {"devices.count": 3, "devices.split": [1, 1, 3]}])
def test_waves_are_traced_back_to_their_source(fin, devices):
    fit = Fit.prepare(fin.job(SETTINGS | devices))
    estimate = run(fit, fit.planned[:1], fit.first_estimate())
    problem, (z, _, x) = fit.setup.whole(estimate), np.indices((30, 3, 40))
    radius = np.hypot(z - 14, x - 20)
    outgoing = np.exp(-2j * np.pi * radius / 16)
    q, wavenumber = np.median(time_reversal.wavenumbers(problem, estimate, outgoing), (1, 2, 3))
    assert wavenumber == pytest.approx(2 * np.pi / (16 * SPACING), rel=0.02)
    assert q == pytest.approx(wavenumber * np.sqrt(GUESS["D"]), rel=1e-3)

    seen = np.where((z == 0) | (z == 29), outgoing, np.nan)
    errors = np.angle(time_reversal.traced_back(problem, estimate, seen, q, 1) / outgoing)
    reaches_an_edge = (np.abs(x - 20) < np.abs(z - 14)) & (radius > 5)
    assert np.abs(errors[reaches_an_edge]).max() < 0.5  # waves sent inwards would be 3 off


@pytest.mark.parametrize("axis", [(0, 0, 1), (0, -1, 0), (0.6, 0, 0.8)])
def test_a_rotor_winds_once_about_its_axis_and_sends_waves_outwards(axis):
    axis, angles = np.array(axis, float), np.linspace(0, 2 * np.pi, 50)[:, None]
    first = np.cross(axis, [0.8, 0.6, 0]) / np.linalg.norm(np.cross(axis, [0.8, 0.6, 0]))
    rotor = Rotor(np.ones(3), axis, 1.25)
    circle = rotor.z(1 + np.cos(angles) * first + np.sin(angles) * np.cross(axis, first))
    assert np.diff(np.unwrap(np.angle(circle))) == pytest.approx(2 * np.pi / 49)
    near, far = rotor.z(1 + np.outer([1, 1.25], first))
    assert np.angle(far / near) == pytest.approx(-2 * np.pi / 5)


def test_the_rotor_is_found_though_each_chunk_is_resumed(fin):
    fit = Fit.prepare(fin.job(SETTINGS))
    last = [stage.name for stage in fit.planned].index("fit the best trial")
    estimate = run(fit, fit.planned[: last + 1], fit.first_estimate(), as_if_resumed)
    problem = fit.setup.whole(estimate)
    ahead = problem.simulation.run(estimate.state[0], fit.parameters(estimate), dt=1.75, frames=9)
    errors = ahead[-1, 0] - fin.states[estimate.anchor + 9, 0]
    assert np.sqrt(np.mean(errors**2)) < 0.2  # unrelated waves differ by 0.5


@pytest.mark.long
def test_restarts_find_the_same_rotor(fin):
    fit = Fit.prepare(fin.job({"model.guess": TRUTH}))
    estimate = run(fit, fit.planned[:2], fit.first_estimate())
    estimate.state = jnp.asarray(fin.states[estimate.anchor][None], jnp.float32)
    restarts = [stage for stage in fit.planned if stage.name.startswith("restart")]
    uncertainty = run(fit, restarts, estimate, as_if_resumed).uncertainty
    assert 0 < np.sqrt(np.mean(uncertainty**2)) < 0.1


def test_lost_frames_do_not_blind_the_proposals(tmp_path, fin):
    seen = fin.states[:, 0].copy()
    seen[:, 1:-1] = seen[22:30] = np.nan
    case = Case(write_netcdf(tmp_path / "recording.nc", seen, SPACING), seen, seen[:0], {})
    fit = Fit.prepare(case.job({"model.guess": TRUTH}))
    estimate = run(fit, fit.planned[:2], fit.first_estimate())
    estimate.anchor, estimate.state = 18, jnp.asarray(fin.states[18][None], jnp.float32)
    trials = next(stage for stage in fit.planned if stage.name == "try hidden rotors")
    errors = (trials.propose(estimate)[1:, 0] - fin.states[18, 0])[:, [0, -1]]
    assert np.sqrt(np.mean(errors**2)) < 0.25  # a flat surface would be 0.4 off


def test_earlier_defaults_keep_their_stages(fin):
    names = [stage.name for stage in Fit.prepare(fin.job(SETTINGS | {"defaults": 5})).planned]
    assert names[1:4] == ["recover the state", "look through the wall", "restart the inside"]
