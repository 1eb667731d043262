import ctypes
import dataclasses
import platform

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

from hpcfit import InputError, cache
from hpcfit.cache import cache_directory
from hpcfit.geometry.block import Block
from hpcfit.geometry.grid import Grid
from hpcfit.models import get_model
from hpcfit.solvers.choice import choose_solver
from hpcfit.solvers.fused import Fused
from hpcfit.solvers.kernels.cpu import build
from hpcfit.solvers.runge_kutta import RungeKutta

AP = get_model("aliev-panfilov")
PARAMS = {name: np.float32(value) for name, value in AP.complete({}).items()}


def run_with_gradient(solver, model, grid, state, steps=6):
    def loss(state, params):
        later = solver.flow(model, grid, state, params, 0.05, steps)
        return jnp.sum(later**2), later

    (by_state, by_params), later = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(state, PARAMS)
    return later, by_state, np.array(list(by_params.values()))


def assert_same_as_jax(model, grid, steps=6):
    state = np.random.default_rng(0).random((2, *grid.shape), np.float32)
    fused, plain = (
        run_with_gradient(s, model, grid, state, steps) for s in (Fused(), RungeKutta())
    )
    for found, expected in zip(fused, plain, strict=True):
        np.testing.assert_allclose(found, expected, rtol=2e-4, atol=2e-5)


@pytest.mark.parametrize("shape", [(35,), (13, 33), (4, 6, 17)])
def test_masks_match_jax(shape):
    mask = jnp.array(np.random.default_rng(1).random(shape) < 0.8)
    assert_same_as_jax(
        AP, Grid(shape, (0.05, 0.06, 0.07)[: len(shape)], mask, ring=len(shape) == 1)
    )


@pytest.mark.parametrize(
    "beyond", [[(1, 0), (2, 3), (0, 9)], [(0, 0), (0, 0), (4, 0)], [(0, 0), (0, 9), (0, 0)]]
)
def test_a_block_advances_as_its_tissue_alone_and_leaves_the_rest(beyond):
    shape = 4, 9, 21
    inside = (..., *(slice(a, n - b) for n, (a, b) in zip(shape, beyond, strict=True)))
    state, mask = np.random.default_rng(0).random((2, *shape), np.float32), np.zeros(shape, bool)
    mask[inside] = True
    block = Block(Grid(shape, 0.05, mask), jnp.array(beyond), is_full=True)
    expected = [state.copy(), 2 * state, np.zeros(len(PARAMS))]
    if mask.any():
        alone = Grid(mask[inside].shape, 0.05)
        found = run_with_gradient(RungeKutta(), AP, alone, state[inside])
        expected[0][inside], expected[1][inside], expected[2] = found
    for ours, theirs in zip(run_with_gradient(Fused(), AP, block, state), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-4, atol=2e-5)


def test_rows_of_every_width_match_jax():
    for width in (2, 7, 8, 16, 17, 32):
        state = jnp.array(np.random.default_rng(width).random((2, width), np.float32))
        grid = Grid((width,), (0.05,), ring=width % 4 != 2)
        fused, plain = (s.flow(AP, grid, state, PARAMS, 0.05, 3) for s in (Fused(), RungeKutta()))
        np.testing.assert_allclose(fused, plain, atol=1e-6)


def test_a_frame_longer_than_the_tape_matches_jax():
    assert_same_as_jax(AP, Grid((20,), (0.05,)), steps=75)


@pytest.mark.parametrize("shape", [(40,), (5, 30, 35)])
def test_a_new_model_needs_only_its_rates(shape):
    def rates(state, p):
        v, w = state
        gate = jnp.where(v > 0.5, jnp.tanh(p["k"] * w), jnp.exp(-v / p["a"]))
        dv = gate * jnp.sqrt(1 + v**2) - jnp.maximum(v, p["b"]) * jnp.log(1 + p["mu1"] + w**2)
        return dv, p["eps0"] * jnp.abs(v - w) - jax.nn.sigmoid(w) / (p["mu2"] + 1) ** 2

    model = dataclasses.replace(AP, name="new", rates=rates)
    assert_same_as_jax(model, Grid(shape, (0.05,) * len(shape)))


@pytest.mark.parametrize("function, exact", [(jax.nn.sigmoid, expit), (jnp.exp, np.exp)])
def test_exponentials_are_exact_to_rounding_and_keep_a_nan(function, exact):
    """With w constant, one step of length 1 from rest makes v the function of w."""
    model = dataclasses.replace(AP, name="one", rates=lambda y, _: (function(y[1]), 0 * y[1]))

    def of(w):
        state = jnp.stack([jnp.zeros(len(w)), jnp.array(w)])
        return Fused().flow(model, Grid((len(w),), (1.0,)), state, PARAMS | {"D": 0.0}, 1.0, 1)[0]

    w = np.linspace(-79, 79, 4001, dtype=np.float32)
    np.testing.assert_allclose(of(w), exact(w.astype(float)), rtol=6e-7)
    beyond = of(np.array([-1e30, -200, 200, 1e30], np.float32))
    np.testing.assert_allclose(beyond, exact([-80.0, -80, 80, 80]), rtol=6e-7)
    assert np.isnan(of(np.full(4, np.nan, np.float32))).all()


def test_members_keep_their_own_steps_and_a_diverged_one_disturbs_none():
    grid = Grid((20, 24), (0.05, 0.05))
    states = np.random.default_rng(2).random((3, 2, 20, 24), np.float32)
    states[1], steps = np.nan, np.array([3, 4, 5])

    def gradient(state, steps):
        return jax.grad(lambda y: Fused().flow(AP, grid, y, PARAMS, 0.05, steps).sum())(state)

    together = jax.jit(jax.vmap(gradient))(states, steps)
    assert np.isnan(together[1]).all()
    for member in (0, 2):
        np.testing.assert_array_equal(
            together[member], gradient(jnp.array(states[member]), steps[member])
        )


def test_the_bits_do_not_depend_on_the_number_of_threads():
    grid = Grid((100, 100), (0.05, 0.05))
    state = np.random.default_rng(3).random((2, 100, 100), np.float32)
    name = build.load_kernel(AP, False, False, False, "adjoint")
    library = ctypes.CDLL(cache_directory() / f"{name}.so")
    results = []
    for threads in (4, 3, 1):
        library.hpcfit_set_threads(threads)
        results.append(run_with_gradient(Fused(), AP, grid, state))
    for other in results[1:]:
        for found, expected in zip(other, results[0], strict=True):
            np.testing.assert_array_equal(found, expected)


def trajectory(grid, state, params=PARAMS, steps=4, frames=5):
    return Fused().flows(AP, grid, state, params, 0.05, steps, frames)


@pytest.mark.parametrize("shape", [(37,), (50, 40), (3, 26, 70)])
def test_a_trajectory_and_its_gradient_are_those_of_jax_frame_by_frame(shape):
    grid, rng = Grid(shape, (0.05, 0.06, 0.07)[: len(shape)]), np.random.default_rng(4)
    state = jnp.array(rng.random((2, *shape), np.float32))
    cotangent = jnp.array(rng.random((5, *state.shape), np.float32))

    def by_frames(state, params):
        def advance(y, _):
            return (RungeKutta().flow(AP, grid, y, params, 0.05, 4),) * 2

        return jax.lax.scan(advance, state, length=5)[1]

    found, pull = jax.vjp(lambda y, p: trajectory(grid, y, p), state, PARAMS)
    expected, pull_by_jax = jax.vjp(by_frames, state, PARAMS)
    np.testing.assert_allclose(found, expected, atol=2e-6)
    pairs = zip(*(jax.tree.leaves(each(cotangent)) for each in (pull, pull_by_jax)), strict=True)
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4)


def test_kept_steps_give_the_same_bits_as_replayed_ones_whatever_ran_between():
    grid, rng = Grid((64, 64), (0.05, 0.05)), np.random.default_rng(5)
    state, other = rng.random((2, 2, 64, 64), np.float32)
    later, pull = jax.vjp(lambda y: trajectory(grid, y), state)
    kept = pull(later)
    np.testing.assert_array_equal(pull(later), kept)  # its tickets are spent

    for frames in (1, 253, 600):  # which displace none, some and all of its steps
        _, pull = jax.vjp(lambda y: trajectory(grid, y), state)
        jax.block_until_ready(jax.vjp(lambda y, n=frames: trajectory(grid, y, frames=n), other))
        np.testing.assert_array_equal(pull(later), kept)


def test_a_trajectory_of_no_steps_stands_still():
    grid, state = Grid((9, 20), (0.05, 0.05)), jnp.linspace(0, 1, 360).reshape(2, 9, 20)
    later, pull = jax.vjp(lambda y: trajectory(grid, y, steps=0), state)
    np.testing.assert_array_equal(later, [state] * 5)
    np.testing.assert_allclose(pull(later)[0], 5 * state, rtol=1e-6)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the instruction sets are x86's")
@pytest.mark.parametrize("instructions, shape", [("haswell", (3, 7, 35)), ("x86-64", (9, 21))])
def test_narrower_vectors_match_jax(monkeypatch, instructions, shape):
    monkeypatch.setattr(build, "FLAGS", [*build.FLAGS[:-1], f"-march={instructions}"])
    unloaded = dataclasses.replace(AP, name=instructions)
    assert_same_as_jax(unloaded, Grid(shape, (0.05,) * len(shape)))


def test_a_fallback_says_why(monkeypatch, caplog):
    grid = Grid((8,), (1.0,))
    assert choose_solver("auto", AP, grid)[0].name == "fused"
    odd = dataclasses.replace(AP, rates=lambda y, p: (jnp.sin(y[0]), y[1]))
    assert choose_solver("auto", odd, grid)[0].name == "rk4"
    assert "'sin'" in caplog.text

    monkeypatch.setenv("CXX", "no-such-compiler")
    uncached = dataclasses.replace(AP, rates=lambda y, p: (0.123 * y[0], y[1]))
    assert choose_solver("auto", uncached, grid)[0].name == "rk4"
    with pytest.raises(InputError, match="no-such-compiler"):
        choose_solver("fused", uncached, grid)


def test_a_truncated_kernel_in_the_cache_is_not_loaded():
    whole = (
        cache_directory() / f"{build.load_kernel(AP, False, False, False, 'forward')}.so"
    ).read_bytes()
    for content, intact in ((whole, True), (whole[:5000], False), (b"", False)):
        (cache_directory() / "copy.so").write_bytes(content)
        assert bool(cache.recall("copy.so")) == intact
