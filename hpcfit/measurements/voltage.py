"""The voltage itself, as an electrode in each cell would record it."""

import equinox as eqx
import jax
import jax.numpy as jnp

from hpcfit.measurements.measurement import Measurement
from hpcfit.models.parameters import Params
from hpcfit.numerics.shapes import Cells, Movie, State, Trajectory


class Voltage(Measurement):
    """h = G * v, where G is a Gaussian that is renormalised at the tissue's edge.

    Args:
        blur: The deviation of G, in cells. A blur needs `on(geometry)`.
    """

    blur: float = eqx.field(static=True, default=0.0)

    def predict(self, trajectory: Trajectory, parameters: Params | None = None) -> Movie:
        if self._geometry is None and not self.blur:
            return trajectory[:, 0]
        return jax.vmap(self._seen)(trajectory[:, 0])

    def _seen(self, v: Cells) -> Cells:
        v, smooth = self.geometry.sample(v), self.geometry.smooth
        if not self.blur:
            return v
        return smooth(v, self.blur) / jnp.maximum(smooth(jnp.ones_like(v), self.blur), 1e-3)

    def voltage_change(self, error: Cells, state: State, parameters: Params) -> Cells:
        return error

    def voltage(self, data: Cells, rest: State, parameters: Params) -> Cells:
        return data
