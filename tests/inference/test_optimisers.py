import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen

from hpcfit.inference import lbfgs, trust_region
from hpcfit.inference.trust_region import gauss_newton_step


def test_gauss_newton_steps_solve_least_squares_within_their_limits():
    rng, zero, far = np.random.default_rng(0), np.zeros(4), np.full(4, 1e3)
    for _ in range(30):
        columns = rng.standard_normal((20, 5)) * rng.uniform(0.1, 3, 5)
        errors, jacobian, normal = columns[:, 0], columns[:, 1:], columns.T @ columns
        free, _ = gauss_newton_step(normal, zero, -far, far, 1e3)
        np.testing.assert_allclose(
            free, np.linalg.lstsq(jacobian, -errors)[0], rtol=1e-4, atol=1e-6
        )

        step, gain = gauss_newton_step(normal, zero, np.full(4, -0.02), far, 0.3)
        assert step.min() >= -0.02
        assert np.linalg.norm(step) < 0.31
        np.testing.assert_allclose(
            1 - gain, np.sum((errors + jacobian @ step) ** 2) / np.sum(errors**2)
        )


def test_lbfgs_finds_the_bottom_of_rosenbrocks_valley():
    def loss(point):
        x = jnp.concatenate(point)
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def iterate(_, old):
        return lbfgs.iterate(old, jax.value_and_grad(loss), lambda a, b: a[0] @ b[0] + a[1] @ b[1])

    zero = (jnp.zeros(3), jnp.zeros(2))
    history = (jnp.zeros((8, 3)), jnp.zeros((8, 2)))
    found = jax.lax.fori_loop(
        0, 120, iterate, lbfgs.Optimiser(zero, zero, zero, history, history, jnp.inf)
    )
    assert rosen(np.concatenate(found.point)) < 1e-6


def test_the_trust_region_follows_rosenbrocks_valley():
    class Valley:
        def linearise(self, iterates):
            rows = (
                np.array([[10 * (y - x**2), -20 * x, 10], [1 - x, -1, 0]])
                for x, y in (each.trial for each in iterates)
            )
            return [((x.T @ x)[0, 0], x.T @ x) for x in rows]

        def accept(self, iterate):
            assert iterate.loss == pytest.approx(rosen(iterate.point), abs=1e-12)

        def detour(self, iterate, loss, normal, radius):
            return False

        def propose(self, iterate, trusted):
            far = np.full(2, 9.0)
            step, _ = gauss_newton_step(iterate.normal, iterate.point, -far, far, iterate.radius)
            iterate.trial = iterate.point + step
            return np.abs(step).max() > 1e-9

    region, starts = trust_region.TrustRegion(1.0, 2.0, 60, 1), np.array([[-1.2, 1], [3, -2]])
    iterates = [trust_region.Iterate(point=x, trial=x, radius=1.0) for x in starts]
    while running := [each for each in iterates if each.running]:
        trust_region.advance(Valley(), running, region)
    np.testing.assert_allclose([each.point for each in iterates], 1, atol=1e-6)
