"""A sheet's fibres, whose angle varies smoothly, from a few numbers.

The first two are q = log(ratio) (cos 2 angle, sin 2 angle), where the ratio is that of diffusion
along and across the fibres. Unlike an angle, q is well defined in isotropic tissue, where a search
begins. Any others weigh Legendre polynomials that turn the fibres, in radians, across the sheet.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from hpcfit.models.parameters import Params

DEGREE = 3
TURNS = [(n - i, i) for n in range(1, DEGREE + 1) for i in range(n + 1)]  # the degrees in y and x


def with_fibre_map(params: Params, fibres: Any, shape: tuple[int, ...]) -> Params:
    """ "D" comes in as the geometric mean of the two diffusivities, and leaves as the lesser."""
    if not len(fibres):
        return params
    numpy = np if isinstance(fibres, np.ndarray) else jnp
    angle, root = numpy.arctan2(fibres[1], fibres[0]) / 2, numpy.exp(numpy.hypot(*fibres[:2]) / 2)
    y, x = (
        np.polynomial.legendre.legvander((2 * np.arange(n) + 1) / n - 1, DEGREE).astype("f4")
        for n in shape
    )
    for weight, (i, j) in zip(fibres[2:], TURNS, strict=False):
        angle = angle + weight * np.outer(y[:, i], x[:, j])
    across, along = params["D"] / root, params["D"] * root
    return {**params, "D": across, "D_ani": along - across, "fibre_angle": numpy.degrees(angle)}
