"""A simulation that runs beside one experiment's data: all that the devices know of a problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from hpcfit.forcing.forcing import Forcing
from hpcfit.inference.nudging import Innovation, Nudging
from hpcfit.measurements.measurement import Measurement
from hpcfit.models.parameters import Params
from hpcfit.numerics.shapes import Cells, Mask, Movie, State, Trajectory
from hpcfit.solvers.simulation import Frame, Simulation, Times, rollout


class Runs(NamedTuple):
    """What sets one run apart from another. Leading axes count members and probes."""

    params: Any  # a vector of them all
    refractoriness: Any
    steps: Any  # a frame; with none, a run costs next to nothing


def pseudo_huber(error: Array, threshold: Any) -> Array:
    """The error whose square is the loss 2 c^2 (sqrt(1 + (e / c)^2) - 1), for this threshold c."""
    return error * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (error / threshold) ** 2)))


class Observer(eqx.Module):
    """y_n = nudge(advance(y_(n-1)), e_n), with the errors e_n = d_n - h(advance(y_(n-1))).

    `maps` holds, for each parameter that varies in space, the logarithm of its local factor.
    `Problem.observer` makes one, and `Experiment` describes the other fields.
    """

    simulation: Simulation
    measurement: Measurement
    forcing: tuple[Forcing, ...]
    nudging: Nudging | None
    maps: dict[str, Array]
    edge_distance: Array
    rim: Any
    outliers: Any  # None for least squares
    names: tuple[str, ...] = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    lead_in: int = eqx.field(static=True)

    @property
    def scored(self) -> Mask:
        return self.edge_distance >= self.rim

    def local(self, params: Params) -> Params:
        """With the maps applied, as every other method takes them."""
        return {**params, **{name: params[name] * jnp.exp(x) for name, x in self.maps.items()}}

    def named(self, vector: Array) -> Params:
        return self.local(dict(zip(self.names, vector, strict=True)))

    def first_state(
        self, params: Params, observed: Cells, refractoriness: Any, steps: Any
    ) -> State:
        """From the first frame's data; with no nudging, from rest before the source began."""
        if self.nudging:
            voltage = self.voltage(params, observed)
            return self.nudging.first_state(self.simulation, params, voltage, refractoriness)
        times = Times(self.dt, self.lead_in, steps, -self.lead_in)
        rest = self.simulation.model.state(jnp.zeros_like(observed), 0.0, params)
        return rollout(
            self.simulation, params, rest, times, forcing=self.forcing, output=lambda _: None
        )[0]

    def run(
        self,
        params: Params,
        state: State,
        window: Movie,
        first: Any,
        steps: Any,
        output: Callable[[Frame], Any],
        for_gradient: bool = False,
    ) -> tuple[State, Any]:
        """A rollout from `state`, at the frame `first`, over the later frames of its `window`.

        Each frame's innovation is its scored error.
        """
        return rollout(
            self.simulation,
            params,
            state,
            Times(self.dt, len(window) - 1, steps, first),
            forcing=self.forcing,
            correct=lambda state, n: self.correct(params, state, window[n], first + n),
            output=output,
            for_gradient=for_gradient,
        )

    def correct(
        self, params: Params, state: State, observed: Cells, frame: Any
    ) -> tuple[State, Cells]:
        """The nudged state, and the prediction's scored errors."""
        seen = self.seen(params, state[None])[0]
        error = jnp.where(jnp.isnan(observed), 0, jnp.nan_to_num(observed) - seen)
        if not self.nudging:
            return state, error
        innovation = Innovation(
            self.voltage(params, observed), self._instrument.voltage_change(error, state, params)
        )
        state = self.nudging.correct(
            self.simulation, params, state, innovation, ~self.scored, frame
        )
        return state, jnp.where(self.scored, error, 0)

    def seen(self, params: Params, trajectory: Trajectory) -> Movie:
        return self._instrument.predict(trajectory, params)

    def voltage(self, params: Params, observed: Cells) -> Cells:
        rest = self.simulation.model.state(jnp.zeros_like(observed), 0.0, params)
        return self._instrument.voltage(observed, rest, params)

    def robust(self, error: Cells) -> Cells:
        return error if self.outliers is None else pseudo_huber(error, self.outliers)

    @property
    def _instrument(self) -> Measurement:
        return self.measurement.on(self.simulation.geometry)
