"""Anisotropic diffusion, and parameters that vary in space."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hpcfit.models import get_model
from hpcfit.models.fibres import with_fibres
from hpcfit.solvers.fused.solver import Fused
from hpcfit.solvers.runge_kutta import RungeKutta
from hpcfit.solvers.simulation import Simulation
from hpcfit.tissue.grid import Grid

MODEL = with_fibres(get_model("aliev-panfilov"), angle=True)


def test_a_spot_spreads_with_the_diffusion_tensor():
    params = MODEL.complete(
        {"D": 0.3, "D_ani": 0.9, "fibre_angle": 30, "k": 0, "eps0": 0, "mu1": 0}
    )
    position = (np.indices((48, 60)) - np.reshape([23.5, 29.5], (2, 1, 1))) * np.reshape(
        [1, 0.8], (2, 1, 1)
    )
    spot = np.exp(-np.sum(position**2, 0) / 8)
    simulation = Simulation(MODEL, Grid(spot.shape, (1.0, 0.8)), Fused(), 5.0)
    later = np.asarray(simulation.advance(np.float32([spot, 0 * spot]), params, 0, 40)[0])
    before, after = (
        np.einsum("ayx,byx,yx->ab", position, position, v) / v.sum() for v in (spot, later)
    )
    fibre = np.array([np.sin(np.pi / 6), np.cos(np.pi / 6)])
    np.testing.assert_allclose(
        (after - before) / 10, 0.3 * np.eye(2) + 0.9 * np.outer(fibre, fibre), rtol=1e-3
    )
    assert later.sum() == pytest.approx(spot.sum(), rel=1e-5)


@pytest.mark.parametrize("mapped", [("D",), ("D_ani", "k")])
def test_gradients_in_maps_and_fibres_match_finite_differences(mapped):
    rng = np.random.default_rng(0)
    state, weights, direction = rng.uniform(0.1, 0.9, (3, 2, 9, 19))
    grid = Grid((9, 19), (0.05, 0.06), jnp.array(rng.random((9, 19)) < 0.9))
    values = MODEL.complete({"D_ani": 0.001, "fibre_angle": 25.0})

    def loss(solver, start, amount, params):
        maps = {
            name: (0.2 + amount) * x.astype(start.dtype)
            for name, x in zip(mapped, direction, strict=False)
        }
        return jnp.sum(
            weights * Simulation(MODEL, grid, solver, 0.3, maps=maps).advance(start, params, 0, 6)
        )

    by_amount, by_params = jax.jit(jax.grad(loss, (2, 3)))(Fused(), np.float32(state), 0.0, values)
    with jax.enable_x64():
        exact = jax.jit(loss)
        for name, found in {
            "amount": by_amount,
            **{n: by_params[n] for n in ("D", "D_ani", "fibre_angle")},
        }.items():
            step = 1e-5 * values.get(name, 1)
            moved = [
                (s, values) if name == "amount" else (0.0, values | {name: values[name] + s})
                for s in (step, -step)
            ]
            up, down = (exact(RungeKutta(), state, *point) for point in moved)
            assert found == pytest.approx(float(up - down) / 2 / step, rel=2e-3), name
