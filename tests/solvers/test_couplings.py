"""Anisotropic diffusion."""

import numpy as np
import pytest

from hpcfit import Grid, Simulation


def test_a_spot_spreads_with_the_diffusion_tensor():
    params = {"D": 0.3, "D_ani": 0.9, "fibre_angle": 30, "k": 0, "eps0": 0, "mu1": 0}
    position = (np.indices((48, 60)) - np.reshape([23.5, 29.5], (2, 1, 1))) * np.reshape(
        [1, 0.8], (2, 1, 1)
    )
    spot = np.exp(-np.sum(position**2, 0) / 8)
    simulation = Simulation("aliev-panfilov", Grid(spot.shape, (1.0, 0.8)), "fused")
    later = np.asarray(simulation.run([spot, 0 * spot], params, dt=5, frames=1, steps=40)[0, 0])
    before, after = (
        np.einsum("ayx,byx,yx->ab", position, position, v) / v.sum() for v in (spot, later)
    )
    fibre = np.array([np.sin(np.pi / 6), np.cos(np.pi / 6)])
    np.testing.assert_allclose(
        (after - before) / 10, 0.3 * np.eye(2) + 0.9 * np.outer(fibre, fibre), rtol=1e-3
    )
    assert later.sum() == pytest.approx(spot.sum(), rel=1e-5)
