"""A dye-free movie of a tissue's motion: the difference between its frames, without the sign."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from hpcfit.measurements.measurement import Measurement
from hpcfit.measurements.voltage import Voltage
from hpcfit.models.contraction import tension_rate
from hpcfit.models.parameters import Parameter, Params
from hpcfit.numerics.shapes import Movie, Trajectory


class Motion(Measurement):
    """h = sensitivity x G * sqrt(floor^2 + s^2 / (1 + (s / ceiling)^2)), with s = gain x tension'.

    The floor is the camera's noise, which does not average away without its sign. The ceiling is
    met once the texture moves by its own grain between two frames. h does not follow the voltage
    steadily, so it serves free runs of a model with a `TENSION`, and not nudging.

    Args:
        sensitivity: Each cell's, which its texture and its light set.
        blur: The deviation of the Gaussian G, in cells.
    """

    parameters: ClassVar[Sequence[Parameter]] = (
        Parameter("motion_gain", 1.0, (0.01, 100), (0.7, 0.7), time_power=1, auxiliary=True),
        Parameter("motion_floor", 0.2, (0.01, 1), (0.2, 0.2), auxiliary=True),
        Parameter("motion_ceiling", 1.0, (0.1, 10), (1, 1), auxiliary=True),
    )
    sensitivity: Array
    blur: float = eqx.field(static=True, default=0.0)

    def predict(self, trajectory: Trajectory, parameters: Params) -> Movie:
        gain, floor, ceiling = (parameters[p.name] for p in self.parameters)
        square = (gain * tension_rate(trajectory[:, 0], trajectory[:, -1], parameters)) ** 2
        speed = jnp.sqrt(floor**2 + square / (1 + square / ceiling**2))
        return self.sensitivity[None] * Voltage(self.blur).on(self.geometry).predict(speed[:, None])
