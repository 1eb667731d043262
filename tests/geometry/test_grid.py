import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage
from support import reference

from hpcfit.forcing.stimulus import Stimulus
from hpcfit.geometry.grid import Grid

GRIDS = [
    ((9,), {}),
    ((9,), {"ring": True}),
    ((5, 7), {}),
    ((5, 7), {"stencil": 5}),
    ((3, 4, 5), {}),
]


@pytest.mark.parametrize(("shape", "options"), GRIDS)
def test_laplacian_matches_scipy(shape, options):
    v = np.random.default_rng(0).random(shape)
    found = jax.jit(Grid.laplacian)(Grid(shape, (0.5,) * len(shape), **options), v)
    np.testing.assert_allclose(found, reference.laplacian(v, 0.5, **options), atol=1e-5)


def test_a_masked_rectangle_has_the_same_edges_as_a_plain_one():
    v, mask = np.random.default_rng(1).random((9, 10)), np.zeros((9, 10), bool)
    mask[2:7, 1:8] = True
    found = jax.jit(Grid.laplacian)(Grid(v.shape, (1.0, 1.0), jnp.array(mask)), v)
    np.testing.assert_allclose(found[2:7, 1:8], reference.laplacian(v[2:7, 1:8], 1), atol=1e-6)


@pytest.mark.parametrize(("shape", "options"), GRIDS)
def test_any_mask_keeps_the_operator_symmetric_conservative_and_bounded(shape, options):
    size, rng = int(np.prod(shape)), np.random.default_rng(2)
    columns = jax.jit(jax.vmap(Grid.laplacian, (None, 0)))
    for _ in range(20):
        mask = rng.random(shape) < 0.8
        grid = Grid(shape, (0.5,) * len(shape), jnp.array(mask), **options)
        matrix = np.reshape(columns(grid, np.eye(size).reshape(size, *shape)), (size, size))
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-6)
        np.testing.assert_allclose(matrix.sum(0), 0, atol=1e-5)
        assert not matrix[~mask.ravel()].any()
        eigenvalues = np.linalg.eigvalsh(matrix)
        assert -grid.spectral_radius - 1e-4 <= eigenvalues[0] <= eigenvalues[-1] < 1e-4


def test_unequal_spacings_are_exact_on_a_quadratic():
    y, x = np.meshgrid(0.2 * np.arange(6), 0.3 * np.arange(7), indexing="ij")
    found = Grid(x.shape, (0.2, 0.3)).laplacian(jnp.array(2 * y**2 + 5 * x**2 + x * y))
    np.testing.assert_allclose(found[1:-1, 1:-1], 14, rtol=1e-4)


def test_smoothing_is_a_gaussian():
    v = np.random.default_rng(3).random((20, 24))
    expected = ndimage.gaussian_filter(v, 1.5, mode="constant", radius=4)
    np.testing.assert_allclose(
        Grid(v.shape, (1.0, 1.0)).smooth(jnp.array(v), 1.5), expected, atol=1e-6
    )


def test_a_pulse_train_is_on_for_the_right_time():
    train = Stimulus(jnp.ones(()), start=1.0, duration=0.5, period=4.0, count=3)
    spans = {(0, 1): 0, (1.2, 3): 0.3, (1.25, 5.25): 0.5, (0, 100): 1.5, (12, 15): 0}
    for (begin, end), expected in spans.items():
        assert train.apply(jnp.zeros(1), {}, begin, end)[0] == pytest.approx(expected, abs=1e-6)
