"""What a fit is asked: the parameters with which a simulation explains an experiment."""

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.forcing.foci import Foci
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.experiment import Experiment
from hpcfit.inference.footprint import Footprint
from hpcfit.inference.observer import Observer, Runs
from hpcfit.inference.space import ParameterSpace
from hpcfit.parallel.budget import Budget
from hpcfit.parallel.layout import Layout
from hpcfit.solvers.simulation import Simulation, steps_for


@dataclass(frozen=True, eq=False)
class Problem:
    """Several that share parameters make a `JointDescent`.

    Args:
        simulation: The model on its geometry.
        experiment: A recording on that geometry.
        parameters: Which are free, and within what bounds.
        budget: The devices, and how much they take at a time.
        steps: Time steps a frame, if the parameters are not to set them.
    """

    simulation: Simulation
    experiment: Experiment
    parameters: ParameterSpace
    budget: Budget
    steps: int | None = None

    @property
    def layout(self) -> Layout:
        return self.budget.layout

    @property
    def probes(self) -> int:
        """Of a descent: the point itself, a change in each coordinate, and a finer time step."""
        return len(self.parameters.free) + 3

    def footprint(self, steps: int) -> Footprint:
        fields, recording = len(self.simulation.model.fields), self.experiment.data.recording
        foci = source.count if isinstance(source := self.experiment.source, Foci) else 0
        return Footprint(fields, steps, recording, self.layout, foci)

    def of(self, experiment: Experiment) -> "Problem":
        return dataclasses.replace(self, experiment=experiment)

    def observer(self, rim: int = 0, free: bool = False, maps: Any = None) -> Observer:
        """The cells within `rim` of the edge follow the data unscored; unless `free`, all do."""
        experiment = self.experiment
        nudging, source = experiment.nudging, experiment.source
        forced = source is not None and (free or not nudging)
        if nudging and free:
            nudging = nudging.at_the_rim_only() if rim else None
        return Observer(
            simulation=self.simulation,
            measurement=experiment.measurement,
            forcing=(*experiment.forcing, source) if source and forced else experiment.forcing,
            nudging=nudging,
            maps={} if maps is None else self.parameters.named_maps(maps[0]),
            edge_distance=experiment.edge_distance,
            rim=np.int32(rim),
            names=self.parameters.names,
            dt=experiment.dt,
            lead_in=source.lead_in if source else 0,
            outliers=np.float32(experiment.outliers) if experiment.outliers else None,
        )

    def runs(self, logs: np.ndarray, refractoriness: Any, steps: Any) -> Runs:
        """One for each row of `logs`, which may have any leading axes."""
        shape = logs.shape[:-1]
        vectors = [self.parameters.vector(logs[index]) for index in np.ndindex(shape)]
        return Runs(
            np.reshape(vectors, (*shape, -1)),
            np.full(shape, refractoriness, np.float32),
            np.full(shape, steps, np.int32),
        )

    def steps_for(
        self, logs: np.ndarray, resolution: float, maps: Any = None, headroom: float = 1.0
    ) -> int:
        """Time steps a frame, enough for any maps to move by the factor `headroom` either way."""
        if self.steps:
            return self.steps
        space, dt = self.parameters, self.experiment.dt
        params = space.params(logs)
        if maps is None:
            return steps_for(self.simulation, params, dt, resolution)
        factors = np.exp(self.layout.gather(maps)[0]).reshape(len(space.mapped), -1)
        extremes = zip(factors.min(1) / headroom, factors.max(1) * headroom, strict=True)
        corners = (
            params | {name: params[name] * float(x) for name, x in space.named_maps(corner).items()}
            for corner in itertools.product(*extremes)
        )
        return max(steps_for(self.simulation, corner, dt, resolution) for corner in corners)


ProblemOf = Callable[[Estimate], Problem]
"""The problem for the model and the stencil that an estimate has chosen."""
