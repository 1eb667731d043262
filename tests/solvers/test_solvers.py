"""Every solver against analytic answers, finite differences and an outside solver."""

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from support import reference
from support.cases import shared_data

from hpcfit import Grid, Simulation, Stimulus, get_model
from hpcfit.numerics import loops
from hpcfit.solvers.simulation import Times, rollout

AP = get_model("aliev-panfilov")
each_solver = pytest.mark.parametrize("solver", ["fused", "rk4", "tsit5"])


def advance(simulation, state, params, dt, steps=None):
    return simulation.run(state, params, dt=dt, frames=1, steps=steps)[0]


def waves(shape, seed=0):
    noise = gaussian_filter(
        np.random.default_rng(seed).random((2, *shape)), (0, *[1.5] * len(shape))
    )
    return ((noise - noise.min()) / np.ptp(noise) * 0.9 + 0.05).astype(np.float32)


def on_a_grid(shape, solver="fused", dx=0.05, model=AP, **options):
    return Simulation(model, Grid(shape, dx, **options), solver, tolerance=1e-7)


@each_solver
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((), {}),
        ((37,), {}),
        ((37,), {"ring": True}),
        ((30, 21), {}),
        ((30, 21), {"stencil": 5}),
        ((5, 9, 18), {}),
    ],
)
def test_every_tissue_matches_the_reference(solver, shape, options):
    state, params = waves(shape), AP.complete({})
    found = advance(on_a_grid(shape, solver, **options), state, params, 1, 40)
    np.testing.assert_allclose(
        found, reference.advance(state, params, 0.05, 1, 100, **options), atol=3e-5
    )


@pytest.mark.parametrize("name", ["fused", "rk4"])
def test_time_steps_converge_at_fourth_order(name):
    state, params = waves((12, 12)), AP.complete({})
    exact = reference.advance(state, params, 0.05, 1, 400)
    simulation = on_a_grid((12, 12), name)
    errors = [np.linalg.norm(advance(simulation, state, params, 1, n) - exact) for n in (10, 20)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.35)


def test_space_converges_at_second_order():
    params, errors = AP.complete({"D": 0.01, "k": 0}), []
    for cells in (8, 16, 32):
        x = (np.arange(cells) + 0.5) / cells
        mode = np.outer(np.cos(np.pi * x), np.cos(2 * np.pi * x))
        state = np.stack([0.5 + 0.4 * mode, 0 * mode]).astype(np.float32)
        found = advance(on_a_grid(mode.shape, dx=1 / cells), state, params, 1, 50)
        errors.append(np.abs(found[0] - 0.5 - 0.4 * mode * np.exp(-0.05 * np.pi**2)).max())
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.15)


@each_solver
def test_a_front_travels_at_the_bistable_speed(solver):
    params, dx = AP.complete({"D": 1.0, "k": 8.0, "a": 0.15, "eps0": 0, "mu1": 0}), 0.05
    x = dx * np.arange(500)
    state = np.stack([1 / (1 + np.exp(2 * (x - 5))), 0 * x]).astype(np.float32)
    later = on_a_grid(x.shape, solver).run(state, params, dt=0.5, frames=16)[-1]
    speed = dx * (later[0].sum() - state[0].sum()) / 8
    assert speed == pytest.approx(np.sqrt(2 * 8.0) * (0.5 - 0.15), rel=1e-3)


def test_the_sphinxsys_trace():
    table = np.loadtxt(shared_data("sphinxsys/depol2d_mean_voltage.csv"), delimiter=",", skiprows=1)
    params = dict(D=1.0, k=8.0, a=0.15, b=0.0, eps0=0.04, mu1=0.2, mu2=0.3)
    y, x = np.meshgrid(*[0.02 * (np.arange(50) + 0.5)] * 2, indexing="ij")
    state = np.stack([np.exp(-4 * ((x - 1) ** 2 + y**2)), 0 * x]).astype(np.float32)
    times = np.arange(0, 1.3225e-4 * table[-1, 0] + 0.01, 0.01)
    later = on_a_grid(x.shape, dx=0.02).run(state, params, dt=0.01, frames=len(times) - 1)
    trace = np.concatenate([state[None], later])[:, 0, 34:36, 14:16].mean((1, 2))
    assert np.abs(np.interp(1.3225e-4 * table[:, 0], times, trace) - table[:, 1]).max() < 2e-3


@each_solver
@pytest.mark.parametrize(
    ("name", "dx", "dt"), [("aliev-panfilov", 0.05, 0.6), ("mitchell-schaeffer", 0.5, 2.0)]
)
def test_every_gradient_matches_finite_differences(solver, name, dx, dt):
    model, state, steps = get_model(name), waves((9, 19)), 40
    params = model.complete({})
    (weights, direction) = np.random.default_rng(1).random((2, *state.shape))
    simulation = on_a_grid(state.shape[1:], solver, dx, model)

    def outside(state, params):
        return np.sum(
            weights * reference.advance(state, params, dx, dt, steps, reference.KINETICS[name])
        )

    gradient = jax.jit(
        jax.grad(lambda y, p: jnp.sum(weights * advance(simulation, y, p, dt, steps)), (0, 1))
    )
    by_state, by_params = gradient(state, params)
    for key, value in params.items():
        up, down = (
            outside(state, params | {key: value * factor}) for factor in (1 + 1e-5, 1 - 1e-5)
        )
        assert up != down
        assert by_params[key] == pytest.approx((up - down) / (2e-5 * value), rel=3e-3), key
    slope = (
        outside(state + 1e-6 * direction, params) - outside(state - 1e-6 * direction, params)
    ) / 2e-6
    assert np.sum(by_state * direction) == pytest.approx(slope, rel=1e-3)


def test_a_stimulus_delivers_its_charge_where_and_when_it_should():
    pulses = Stimulus([0.0, 0.2, 0.0], start=1.3, duration=0.25, period=2.0, count=2)
    run = on_a_grid((3,)).run(np.zeros((2, 3)), {"k": 0, "D": 0}, dt=1, frames=6, forcing=pulses)
    np.testing.assert_allclose(run[:, 0, 1], [0, 0.05, 0.05, 0.1, 0.1, 0.1], atol=1e-6)
    assert not run[:, 0, ::2].any()


@pytest.mark.parametrize(("count", "levels"), [(7, 0), (53, 1), (431, 2)])
def test_a_checkpointed_scan_is_a_plain_scan(count, levels, monkeypatch):
    monkeypatch.setattr(loops, "AFFORDABLE", 0)  # or so small a carry would never be nested

    def body(x, index):
        return 0.99 * x + 0.01 * jnp.sin(x + index), x * index

    def loss(scan, x):
        last, outputs = scan(x)
        return last + jnp.mean(outputs * np.cos(np.arange(count)))

    def nested(x):
        return loops.checkpointed_scan(body, x, count)

    def depth(jaxpr):
        inner = [
            depth(each) + ("remat" in eqn.primitive.name or "checkpoint" in eqn.primitive.name)
            for eqn in jaxpr.eqns
            for each in jax.extend.core.jaxprs_in_params(eqn.params)
        ]
        return max(inner, default=0)

    assert depth(jax.make_jaxpr(nested)(0.3).jaxpr) == levels
    found, plain = (
        jax.value_and_grad(loss, 1)(scan, 0.3)
        for scan in (nested, lambda x: jax.lax.scan(body, x, jnp.arange(count)))
    )
    np.testing.assert_allclose(found, plain, rtol=1e-4)


def test_a_gradients_memory_stays_bounded_as_the_horizon_grows():
    simulation, state = on_a_grid((512, 512)), waves((512, 512))

    def memory(frames):
        def loss(y, params):
            return rollout(simulation, params, y, Times(1.0, frames, 10), output=lambda _: None)[
                0
            ].sum()

        compiled = jax.jit(jax.grad(loss, (0, 1))).lower(state, AP.complete({})).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(400) < 1.3 * memory(40)
    assert memory(8000) < 2 * memory(40)
