"""Current pulses into one cell, which must then make its own upstrokes."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from hpcfit.forcing.beat_train import BeatTrain
from hpcfit.numerics.shapes import Cells, Scalar


class PulseTrain(BeatTrain):
    """Each beat adds the parameter "stimulus_charge" to v, as a rectangular `Stimulus` would."""

    _is_a_pulse: ClassVar[bool] = True

    def share(self, elapsed: Any) -> Array:
        return jnp.clip(elapsed / self.duration, 0, 1)

    def excited(self, parameters: Any, v: Cells, begin: Scalar, end: Scalar) -> Cells:
        return v + parameters["stimulus_charge"] * self.exposure(parameters, begin, end)
