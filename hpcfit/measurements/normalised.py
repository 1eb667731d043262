"""Any instrument, on the scale of a voltage."""

import jax
import jax.numpy as jnp
import numpy as np

from hpcfit.errors import InputError
from hpcfit.geometry.grid import Grid
from hpcfit.measurements.measurement import Measurement
from hpcfit.models.model import Model
from hpcfit.models.parameters import Params, completed
from hpcfit.numerics.shapes import Movie, Trajectory

LEVELS = 33  # voltages at which an instrument is tried


class Normalised(Measurement):
    """(h - rest) / span, which runs from 0 to 1 with the voltage at the default parameters.

    A fit scales the data alike, so that what it takes for a wave or for noise holds in any units.
    """

    instrument: Measurement
    rest: float
    span: float

    @classmethod
    def of(cls, instrument: Measurement, model: Model, axes: int) -> "Normalised":
        name = type(instrument).__name__
        if any(
            np.ndim(x) or np.asarray(x).dtype.kind not in "fiub"
            for x in jax.tree.leaves(instrument)
        ):
            raise InputError(
                f"measurement: in a fit, the fields of {name} are single numbers, or else are "
                "declared with equinox.field(static=True)"
            )
        params = completed([*model.parameters, *instrument.parameters], {})
        grid, hidden = Grid((3,) * axes), [field.rest for field in model.fields[1:]]
        cells = np.array([(v, *hidden) for v in np.linspace(0, 1, LEVELS)])
        states = jnp.asarray(np.multiply.outer(cells, np.ones(grid.shape)), float)
        try:
            seen = instrument.on(grid).predict(states, params)
        except KeyError as error:
            raise InputError(
                f"measurement: {name} reads {error}, but declares no such parameter"
            ) from error
        if jnp.shape(seen) != (LEVELS, *grid.shape):
            raise InputError(
                f"measurement: for a fit, {name} must predict one value a frame and cell"
            )
        levels = np.asarray(seen, float).reshape(LEVELS, -1).mean(1)
        rest, span = float(levels[0]), float(levels[-1] - levels[0])
        alone = [instrument.on(grid).predict(state[None], params)[0] for state in states]
        if not np.allclose(alone, seen, rtol=1e-6, atol=1e-6 * np.ptp(levels), equal_nan=True):
            raise InputError(
                f"measurement: for a fit, {name} must predict each frame from that frame's state "
                "alone, and not from its number or its neighbours"
            )
        if not (np.isfinite(span) and span and (np.diff(levels) / span > -1e-4).all()):
            raise InputError(
                f"measurement: for a fit, {name} must rise or fall with the voltage, all the way "
                "from 0 to 1"
            )
        return cls(instrument, rest, span)

    def predict(self, trajectory: Trajectory, parameters: Params) -> Movie:
        seen = self.instrument.on(self.geometry).predict(trajectory, parameters)
        return (seen - self.rest) / self.span
