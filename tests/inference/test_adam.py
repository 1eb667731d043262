import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import reference
from support.cases import QUICK, ROOT, TRUTH, Case, adam, worst_error, write_netcdf
from support.split_run import free_observer

from hpcfit.geometry.grid import Grid
from hpcfit.inference import losses
from hpcfit.inference.stages.adam_axes import whitened_axes
from hpcfit.inference.stages.adam_epochs import learning_rate
from hpcfit.inference.stages.adam_schedule import AdamSettings, Horizons
from hpcfit.inference.stages.adam_starts import first_state, ingredients
from hpcfit.models import get_model
from hpcfit.service.fitting import Fit
from hpcfit.service.jobs.job_files import load_job
from hpcfit.service.runs.driver import Driver, Position
from hpcfit.solvers.simulation import Simulation

AP = get_model("aliev-panfilov")


@pytest.mark.parametrize(
    ("preset", "horizons", "epochs", "last_frame"),
    [("paper-2d", 30, 24_000, 69), ("paper-3d", 55, 110_000, 90)],
)
def test_presets_are_the_papers_tables(preset, horizons, epochs, last_frame):
    schedule = AdamSettings(preset=preset).schedule()
    assert (len(schedule), sum(h.epochs for h in schedule)) == (horizons, epochs)
    assert schedule[-1].start + schedule[-1].length == last_frame


def test_strides_give_warm_up_rolling_and_consecutive_horizons():
    blocks = [Horizons(length=5, epochs=1, count=2, stride=stride) for stride in (0, 1, 5)]
    assert [h.start for h in AdamSettings(horizons=blocks).schedule()] == [0, 0, 0, 1, 2, 7]


def test_learning_rates():
    for decay, middle in {"constant": 0.01, "linear": 0.00505, "exponential": 0.001}.items():
        settings = AdamSettings(rate=0.01, final_rate=1e-4, decay=decay)
        assert learning_rate(settings, 0.5) == pytest.approx(middle)


def test_a_relative_rate_follows_the_error_down_and_never_exceeds_the_rate():
    settings = AdamSettings(rate=0.01, final_rate=1e-4, decay="exponential", relative_rate=2)
    assert learning_rate(settings, 0.5, 1.0) == pytest.approx(1e-3)
    assert learning_rate(settings, 0.0, 1e-8) == pytest.approx(2e-4)
    assert learning_rate(settings, 0.5, 1e-8) == pytest.approx(2e-5)


@pytest.mark.parametrize(("fine", "expected"), [(0, 0), (3, 3), (100, 8)])
def test_only_the_last_horizons_of_the_last_pass_are_fine(fine, expected):
    blocks = [Horizons(length=5, epochs=1, count=4)]
    schedule = AdamSettings(horizons=blocks, passes=2, fine_horizons=fine).schedule()
    assert [h.is_fine for h in schedule] == [False] * (8 - expected) + [True] * expected


def test_whitened_axes_change_the_voltage_equally_and_independently(cable):
    setup = Fit.prepare(cable.job(adam())).setup
    problem = setup.whole(setup.first_estimate())
    space, first = problem.parameters, jnp.asarray(cable.states[:1], jnp.float32)
    logs = space.logs(TRUTH[name] for name in space.free)
    axes = whitened_axes(problem, logs, first, range(21), 28, rim=0, reach=0.5)

    def voltages(move):
        with jax.enable_x64():
            params = space.params(np.array(space.bounded(space.unbounded(logs) + move)))
        return reference.movie(cable.states[0], params, 0.03, 1.75, 21, ring=True)[1:, 0].ravel()

    changes = np.array([voltages(1e-6 * axis) - voltages(0.0) for axis in axes.T]) / 1e-6
    # The flattest is left out, as the stiff ones' curvature shows in its finite differences.
    products = (changes @ changes.T / changes.shape[1])[1:, 1:]
    np.testing.assert_allclose(products, np.eye(5), atol=0.25)


def test_whitening_at_a_constant_rate_survives_waves_that_die_out(tmp_path):
    x = np.arange(64)
    start = np.stack([0.95 * ((x > 30) & (x < 40)), 1.6 * (x < 33)])
    case = Case.write(tmp_path, reference.movie(start, TRUTH, 0.03, 1.75, 42, spin_up=4), 42)
    horizons = [{"length": 6, "epochs": 40, "count": 5, "stride": 8}]
    settings = {"adam.horizons": horizons, "adam.whiten": True, "ensemble.members": 3}
    fit = Fit.prepare(case.job(QUICK | settings | {"solver.steps": 14, "model.guess": TRUTH}))
    position = Position.before(fit.planned, fit.first_estimate())
    Driver(fit.planned, fit.parameters, lambda _: None).run(position)
    assert position.estimate.member_loss < 1e-4


@pytest.mark.thorough
def test_the_papers_job_recovers_the_slow_parameters_too(tmp_path, cable):
    shipped = tomllib.loads((ROOT / "jobs" / "paper-2d.toml").read_text())
    horizons = [{"length": n, "epochs": 400, "count": 8} for n in (10, 30)]
    settings = shipped["adam"] | {"preset": None, "horizons": horizons}
    job = cable.job({"model": shipped["model"], "adam": settings})
    assert worst_error(Fit.prepare(job).run(tmp_path).parameters) < 0.002


def test_range_and_smoothness_losses_are_the_papers_sums():
    state = np.random.default_rng(0).normal(0.5, 0.6, (2, 6, 7)).astype(np.float32)
    simulation, (v, r) = Simulation(AP, Grid((6, 7), (1.0, 1.0), stencil=5)), state
    excess = sum(np.maximum(x, 0).sum() for x in (-v, -r, v - 1))
    assert losses.range_excess(simulation, jnp.array(state), jnp.ones(2)) == pytest.approx(excess)
    gradient = sum(np.sum(np.diff(r, axis=axis) ** 2) for axis in (0, 1))
    assert losses.roughness(simulation, jnp.array(state), jnp.ones(2)) == pytest.approx(gradient)


def test_observation_and_phase_losses_vanish_at_the_truth_and_grow_with_a_lag(cable):
    simulation = Simulation(AP, Grid((64,), (0.03,), ring=True))
    observer = free_observer(simulation, jnp.zeros(64), 1.75)
    window = jnp.array(cable.states[:8, 0]).at[:, 5].set(np.nan)
    errors = jax.jit(
        lambda y: losses.horizon_errors(observer, AP.complete(TRUTH), y, window, 0, 28, 2.0)
    )
    exact, near, far = (
        np.array([x.sum() for x in errors(cable.states[lag])[:2]]) for lag in (0, 1, 4)
    )
    assert (exact < 1e-6).all()
    assert (near > 1).all()
    assert (near < far).all()


@pytest.mark.parametrize(
    ("kind", "mean", "deviation"),
    [("scaled", 0.5, 0.05), ("added", 0.5, 0.1), ("zero", 0, 0), ("one", 1, 0)],
)
def test_first_hidden_fields(kind, mean, deviation):
    _, r = first_state(
        AP, jnp.full(4000, 0.5), jnp.arange(4000), jax.random.key(0), np.ones(2), kind, 0.1
    )
    assert (r.mean(), r.std()) == pytest.approx((mean, deviation), abs=0.005)


def test_a_hidden_interior_starts_between_its_surfaces(tmp_path, spiral):
    movie = np.full((20, 5, 48, 48), np.nan)
    movie[:, 0], movie[:, 4] = spiral.states[:20, 0], spiral.states[5:25, 0]
    job = load_job(
        write_netcdf(tmp_path / "wall.nc", movie), {"devices.count": 1, "solver.name": "rk4"}
    )
    setup = Fit.prepare(job).setup
    v, _ = ingredients(
        setup.whole(setup.first_estimate()), AdamSettings(voltage_start="interpolated")
    )
    np.testing.assert_allclose(v[1], 0.75 * movie[0, 0] + 0.25 * movie[0, 4], atol=1e-6)


def test_rolling_horizons_recover_the_state_and_the_fast_parameters(tmp_path, cable):
    weights = {"adam.loss": {"smoothness": 1e-6, "phase": 0.01}, "adam.decay": "exponential"}
    # The slow parameters would take the paper's 24,000 epochs.
    fast = {
        "model.guess": {"D": 0.0014, "k": 7},
        "model.fix": {n: TRUTH[n] for n in list(TRUTH)[2:]},
    }
    result = Fit.prepare(cable.job(adam(epochs=300, count=21) | weights | fast)).run(tmp_path)
    assert worst_error(result.parameters) < 0.02
    assert np.abs(result.read("r")[20] - cable.states[20, 1]).mean() < 0.1
    assert result.summary["explained"] > 0.95


def test_a_member_whose_time_step_is_unstable_goes_on_with_a_shorter_one(
    tmp_path, cable, monkeypatch
):
    monkeypatch.setattr("hpcfit.inference.stages.adam.COARSE", 5.0)  # the limit is 2.78
    result = Fit.prepare(cable.job(adam(epochs=100) | {"solver.steps": None})).run(tmp_path)
    assert result.summary["steps_per_frame"] >= 8
    assert result.summary["explained"] > 0.5


def test_a_batch_leaves_room_for_every_field_of_the_model(cable):
    def batch(model):
        settings = {
            "model.name": model,
            "model.guess": {},
            "ensemble.members": 64,
            "devices.memory_gb": 0.002,
        }
        fit = Fit.prepare(cable.job(adam() | settings))
        problem = fit.setup.whole(fit.first_estimate())
        return fit.planned[-1]._batches(problem, 64, np.arange(64)).shape[1]

    assert batch("bueno-orovio") == pytest.approx(batch("aliev-panfilov") / 2, rel=0.1)
