"""The particle operator and its solver, against analytic answers and other solvers."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import reference
from support.cases import shared_data
from support.clouds import block
from support.split_run import assert_alike, member_gradient, particle_case, run_particles

from hpcfit import Particles, Simulation, get_model
from hpcfit.geometry import sph
from hpcfit.solvers.simulation import steps_for

MODEL = get_model("aliev-panfilov")
on_one_device = functools.cache(run_particles)
pytestmark = pytest.mark.xdist_group("particles")


def complete(given):
    return MODEL.complete({}) | {"b": given.get("a", 0.1), "D_ani": 0.0} | given


def simulation(cloud, solver="fused", offsets=None):
    return Simulation(MODEL, Particles.create(cloud, offsets=offsets), solver)


def advance(simulation, state, params, dt, steps=None):
    return simulation.run(state, params, dt=dt, frames=1, steps=steps)[0]


def at_rest_but(v):
    return np.stack([v, 0 * v]).astype(np.float32)


def test_diffusion_converges_to_a_decaying_mode_and_conserves_the_total():
    params, errors = complete({"D": 0.01, "D_ani": 0.03, "k": 0}), []
    for count in (6, 12, 24):
        cloud = block((count, count, count // 2), 1 / count, jitter=0.02)
        mode = np.prod(np.cos(np.pi * cloud.position[:, :2]), 1)
        start, heart = at_rest_but(0.5 + 0.4 * mode), simulation(cloud)
        v = np.asarray(advance(heart, start, params, 1, 2 * steps_for(heart, params, 1))[0], float)
        errors.append(np.sqrt(np.mean((v - 0.5 - 0.4 * mode * np.exp(-0.05 * np.pi**2)) ** 2)))
        assert v.mean() == pytest.approx(start[0].mean(dtype=float), abs=2e-6)
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert errors[2] < 1e-3


@pytest.mark.parametrize("ratio", [1, 4])
@pytest.mark.parametrize("fibre", [(1, 0, 0), (3, 2, 1)], ids=["aligned", "oblique"])
def test_waves_have_the_right_speed_along_and_across_fibres(ratio, fibre):
    """A fine grid gives the bistable speed to a thousandth, so that formula is the reference."""
    params = complete({"D": 1.0, "D_ani": ratio - 1.0, "k": 8.0, "a": 0.15, "eps0": 0, "mu1": 0})
    cloud = block((26, 26, 26), 0.4, fibre, jitter=0.03)
    heart, along = simulation(cloud), cloud.fibre[0]
    across, centred = np.cross(along, [0, 0, 1]), cloud.position - 5.2
    for direction, diffusion in ((along, ratio), (across / np.linalg.norm(across), 1)):
        distance, expected = centred @ direction, np.sqrt(2 * 8.0 * diffusion) * 0.35
        core = (np.abs(centred) < 3).all(1) & (
            np.linalg.norm(np.cross(centred, direction), axis=1) < 1.5
        )
        state, fronts = at_rest_but(1 / (1 + np.exp(2 * (distance + 1) / np.sqrt(diffusion)))), []
        for _ in range(4):
            state = advance(heart, state, params, 0.2, 12)
            v = np.asarray(state[0])
            steep = core & (np.abs(v - 0.5) < 0.3)
            fronts.append(np.polyfit(np.log(v[steep] / (1 - v[steep])), distance[steep], 1)[1])
        assert (fronts[-1] - fronts[0]) / 0.6 == pytest.approx(expected, rel=0.03)


def test_the_sphinxsys_trace():
    table = np.loadtxt(shared_data("sphinxsys/depol2d_mean_voltage.csv"), delimiter=",", skiprows=1)
    params = complete(dict(D=1.0, k=8.0, a=0.15, b=0.0, eps0=0.04, mu1=0.2, mu2=0.3))
    cloud = block((50, 50), 0.02)
    x, y, _ = cloud.position.T
    state, sheet = at_rest_but(np.exp(-4 * ((x - 1) ** 2 + y**2))), simulation(cloud)
    times, trace = np.arange(0, min(1.3225e-4 * table[-1, 0], 6), 0.05), []
    for _ in times:
        trace.append(np.asarray(state)[0, np.hypot(x - 0.3, y - 0.7) < 0.02].mean())
        state = advance(sheet, state, params, 0.05)
    assert np.abs(np.interp(times, 1.3225e-4 * table[:, 0], table[:, 1]) - trace).max() < 0.005


@pytest.mark.parametrize("solver", ["fused", "strang"])
def test_time_steps_converge_at_second_order(solver):
    cloud, params = block((8, 7, 3), 1.0, (1, 1, 0), 0.1), complete({"D": 0.2, "D_ani": 0.3})
    operator = sph.operator(cloud)
    matrix = operator.pairs.matrix(np.array([0.2, 0.3]) @ operator.weights)

    def kinetics(v, r, p):
        dv, dr = reference.aliev_panfilov(v, r, p)
        return dv + matrix @ v, dr

    start = at_rest_but(0.5 + 0.45 * np.sin(cloud.position[:, 0] / 2))
    exact = reference.advance(start, params | {"D": 0}, 1, 2, 400, kinetics)
    heart = simulation(cloud, solver)
    errors = [np.linalg.norm(advance(heart, start, params, 2, n) - exact) for n in (20, 40)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


def test_gradients_match_finite_differences_and_never_scatter():
    cloud, rng = block((7, 6, 4), 1.0, (1, 2, 0), 0.1), np.random.default_rng(0)
    offsets = rng.uniform(-0.5, 0.5, (3, len(cloud)))
    state, weights = rng.uniform(0.1, 0.9, (2, 2, len(cloud)))
    values = complete({"D": 0.2, "D_ani": 0.3, "b": 0.12})
    with jax.enable_x64():
        heart = simulation(cloud, "strang", offsets)
        linear = cloud.position @ [1.0, -2.0, 0.5]
        np.testing.assert_allclose(
            heart.geometry.sample(jnp.array(linear)), linear + [1, -2, 0.5] @ offsets, atol=0.06
        )

        def loss(state, params):
            later = advance(heart, state, params, 0.6, 4)
            return jnp.sum(weights[0] * heart.geometry.sample(later[0]) + weights[1] * later[1])

        gradient, value = jax.jit(jax.grad(loss, (0, 1))), jax.jit(loss)
        by_state, by_params = gradient(state, values)
        for name, x in values.items():
            up, down = (value(state, values | {name: x + step}) for step in (1e-6, -1e-6))
            assert 0 != float(by_params[name]) == pytest.approx(float(up - down) / 2e-6, rel=1e-5)
        up, down = (value(state + step * weights, values) for step in (1e-6, -1e-6))
        along = float(np.sum(by_state * weights))
        assert along == pytest.approx(float(up - down) / 2e-6, rel=1e-5)
        assert "stablehlo.scatter" not in gradient.lower(state, values).as_text()


@pytest.mark.parametrize(
    ("solver", "groups", "parts"), [("fused", 2, 2), ("strang", 1, 3), ("fused", 1, 4)]
)
def test_split_particles_match_one_device(solver, groups, parts):
    assert_alike(run_particles(solver, groups, parts), on_one_device())


def test_the_cuda_program_trades_ghosts_and_small_sums_only():
    layout, *arguments = particle_case("strang", 2, 4, counts=(40, 10, 5))
    program = jax.export.export(
        jax.jit(lambda *given: layout.run(member_gradient, *given, steps=3)), platforms=["cuda"]
    )(*arguments).mlir_module()
    assert set(re.findall(r"stablehlo\.(all_\w+|collective_\w+|reduce_scatter)", program)) == {
        "all_to_all",
        "all_reduce",
    }
    assert "custom_call @hpcfit" not in program
    sizes = re.findall(r'"stablehlo\.all_(to_all|reduce)".*?: \(tensor<([\dx]*)\w+>', program, re.S)
    for kind, dimensions in sizes:
        # Ghosts go to each of four parts: under three layers of 10 x 5 particles, of 2,000 in all.
        limit = 4 * 150 if kind == "to_all" else 64
        assert np.prod([int(n) for n in dimensions.split("x") if n]) <= limit
