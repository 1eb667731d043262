import numpy as np

from hpcfit.analysis.activation import activation_map


def test_activation_is_interpolated_between_frames():
    crossings = np.array([3.25, 6.5, -4, 99])
    v = 0.5 + 0.1 * (np.arange(10)[:, None] - crossings)
    np.testing.assert_allclose(activation_map(v), [3.25, 6.5, 0, np.nan])
