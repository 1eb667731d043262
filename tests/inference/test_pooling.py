"""Pooled estimates, against one least-squares fit of all the data."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from hpcfit.inference.pooling import Gaussian, disagreement, pooled


@pytest.mark.parametrize("seed", range(5))
def test_pooling_equals_a_joint_linear_fit(seed):
    """Each of three recordings has two shared coordinates, and then one of its own."""
    rng = np.random.default_rng(seed)
    centre, deviation = rng.normal(size=3), rng.uniform(0.5, 2, 3)
    designs, data = rng.normal(size=(3, 4, 3)), rng.normal(size=(3, 4))

    def posterior(design, values, centre, deviation):
        covariance = np.linalg.inv(design.T @ design + np.diag(deviation**-2))
        return covariance @ (design.T @ values + centre / deviation**2), covariance

    each = [
        Gaussian(*posterior(a, b, centre, deviation), np.arange(2))
        for a, b in zip(designs, data, strict=True)
    ]
    whole = np.hstack([np.vstack(designs[..., :2]), block_diag(*designs[..., 2:])])
    order = [0, 1, 2, 2, 2]
    mean, covariance = posterior(whole, data.ravel(), centre[order], deviation[order])
    common = pooled(each, centre[:2], deviation[:2])
    for number, own in enumerate(each):
        found, kept = own.given(*common), [0, 1, 2 + number]
        np.testing.assert_allclose(found.mean, mean[kept], atol=1e-9)
        np.testing.assert_allclose(found.covariance, covariance[np.ix_(kept, kept)], atol=1e-9)


def test_many_recordings_that_say_nothing_leave_the_prior():
    silent = Gaussian(np.ones(1), np.full((1, 1), 4.0), np.arange(1))
    mean, covariance = pooled([silent] * 20, np.ones(1), np.full(1, 2.0))
    assert (mean[0], covariance[0, 0]) == pytest.approx((1, 4))


def test_a_disagreement_is_counted_in_both_errors():
    each = [Gaussian(np.array([x]), np.array([[s**2]]), np.arange(1)) for x, s in ((0, 3), (10, 4))]
    assert np.ravel(disagreement(each)) == pytest.approx([2, 10])
