"""L-BFGS on the first state, the parameters and their maps, over one window of frames.

It minimises  sum_n w_n |e_n|^2 + state_penalty |z|^2 + restraint |x - x0|^2,  where e_n are the
errors, z holds the changes in the state and the maps, and x the parameters' logarithms.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.forcing.beat_train import BeatTrain
from hpcfit.forcing.pacemaker import Pacemaker
from hpcfit.inference import lbfgs
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.losses import Perception, horizon_errors, scored_count
from hpcfit.inference.nudging import within_limits
from hpcfit.inference.observer import Observer
from hpcfit.inference.probing import Probed, probe_one
from hpcfit.inference.problem import Problem
from hpcfit.inference.space import ParameterSpace
from hpcfit.models.parameters import Params
from hpcfit.numerics.shapes import State
from hpcfit.solvers.simulation import Simulation, tendencies

LONGEST_CHUNK = 20  # iterations


@dataclass(frozen=True, kw_only=True)
class Freedom:
    """What moves in a window, and on what scale. Each distinct value is compiled.

    Args:
        state: Whether the first state does. If not, it is the observer's own.
        smoothing: The width over which changes in it are blurred, in cells.
        floor: A hidden field moves in proportion to its distance from rest, plus this share of
            its excursion.
        shift_width: If not 0, the state also moves along its own path, by a time that is smooth
            over this many cells.
        shift_gain: The scale of that time, relative to the time of an upstroke.
        maps: Whether the maps move. Their changes are blurred over their own width, and added to
            those blurred over `broad_width` times that, with the weight `broad_gain`.
        largest_factor: The limit on a map, either way.
        nudged: Whether the run is nudged, and not free.
        curvature: The one that the parameters are scaled to have.
        memory: How many moves L-BFGS keeps.
        settling_weight: w_n while the run settles; after that it is 1.
        perceptual: The weight of a perceptual loss.
        timing: That of a paced cell's squared `BeatErrors`, beside its error in each frame.
        reach: How many excursions from rest a hidden field may be moved to. Where the data hardly
            feel it, it would else grow until the time step is unstable.
    """

    state: bool
    smoothing: float
    floor: float
    shift_width: float
    shift_gain: float
    maps: bool
    broad_width: float
    broad_gain: float
    largest_factor: float
    nudged: bool
    curvature: float
    memory: int
    settling_weight: float
    perceptual: float
    timing: float = 0.0
    reach: float = math.inf

    def rows(self, fields: int, maps: int) -> int:
        """How many field-sized arrays z holds."""
        return max(1, self.state * (fields + bool(self.shift_width)) + self.maps * maps)


@dataclass(frozen=True)
class Window:
    """`length` frame intervals from `start` on, of which the first `settling` count for little.

    Args:
        resolution: Of the time step.
        state_penalty: The weight of the squared change in the state and the maps.
        damping: Holds the parameters back, relative to the error that remains. Infinity fixes them.
        restrained: Whether that damping is also a penalty, and not only a scale.
        outlier_share: The loss grows only linearly beyond this share of the RMS error at the
            window's start. With 0, it is the experiment's own.
        least_outlier: That threshold is no lower than this.
        curvature_floor: If finite, z is levelled: each entry is scaled by its own curvature, plus
            this share of the mean one.
        tolerance: If no logarithm moves further than this, the windows that follow it at the
            same resolution are skipped.
    """

    start: int
    length: int
    iterations: int
    freedom: Freedom
    resolution: float
    settling: int = 0
    state_penalty: float = 0.0
    damping: float = math.inf
    restrained: bool = False
    outlier_share: float = 0.0
    least_outlier: float = 0.0
    curvature_floor: float = math.inf
    tolerance: float = 0.0

    @property
    def frames(self) -> range:
        return range(self.start, self.start + self.length + 1)


def iterations_a_chunk(problem: Problem, frames: int, steps: int) -> int:
    """Of one member's descent, whose gradients span so many frames of so many time steps."""
    cost = frames * steps * problem.simulation.solver.relative_cost
    return min(problem.budget.gradients_a_chunk(problem.layout.groups, cost), LONGEST_CHUNK)


def probe_window(
    problem: Problem,
    estimate: Estimate,
    window: Window,
    nearby: np.ndarray,
    steps: int,
    states: Array | None = None,
) -> Probed:
    """At the best member's point and those `nearby`, from `states` or else as the window starts."""
    if states is None and window.freedom.state:
        states = estimate.state
    points = np.vstack([estimate.logs, nearby])
    count = len(points)
    if states is None and problem.simulation.solver.name == "fused":
        # Idle probes, up to a descent's number, cost less than compiling for another.
        points = np.pad(points, ((0, max(0, problem.probes - count)), (0, 0)), "edge")
    runs = problem.runs(points, estimate.refractoriness, steps * (np.arange(len(points)) < count))
    observer = problem.observer(estimate.rim, not window.freedom.nudged, estimate.maps)
    probed = probe_one(problem.experiment, observer, runs, window.frames, window.settling, states)
    gram = np.nan_to_num(probed.gram[:, :count, :count], posinf=0, neginf=0)
    return probed._replace(gram=gram, squares=probed.squares[:, :count])


@dataclass(kw_only=True)
class WindowDescent:
    """The optimiser between two chunks.

    The logarithms are `start_logs` + `whitening` x its own, and z is any `scales` x its own.
    """

    start: Array | None
    start_maps: Array | None
    start_logs: np.ndarray
    whitening: np.ndarray
    restraint: float
    steps: int
    fields: lbfgs.Vectors
    values: lbfgs.Vectors
    loss: Any = math.inf
    iteration: int = 0
    outliers: float = 0.0
    scales: Array | None = None

    @classmethod
    def begin(
        cls,
        problem: Problem,
        estimate: Estimate,
        freedom: Freedom,
        logs: np.ndarray,
        steps: int,
        whitening: np.ndarray,
        restraint: float = 0.0,
    ) -> "WindowDescent":
        rows = freedom.rows(len(problem.simulation.model.fields), len(problem.parameters.mapped))
        kept = (1, 1, 1, freedom.memory, freedom.memory)
        return cls(
            start=estimate.state if freedom.state else None,
            start_maps=estimate.maps if freedom.maps else None,
            start_logs=logs.copy(),
            whitening=whitening,
            restraint=restraint,
            steps=steps,
            fields=lbfgs.Vectors(*(problem.layout.zeros(1, count * rows) for count in kept)),
            values=lbfgs.Vectors(*(np.zeros(count * len(logs), np.float32) for count in kept)),
        )

    def advance(
        self,
        problem: Problem,
        estimate: Estimate,
        window: Window,
        target: Array | None = None,
        perception: Perception | None = None,
    ) -> "Found":
        """One chunk, towards the frames of `target` or else the data."""
        freedom, layout = window.freedom, problem.layout
        count = iterations_a_chunk(problem, window.length, self.steps)
        count = min(count, window.iterations - self.iteration)
        if target is None:
            target = problem.experiment.data.window(window.frames.start, window.frames.stop)
        maps = None if freedom.maps else estimate.maps
        observer = problem.observer(estimate.rim, not freedom.nudged, maps)
        if self.outliers:
            observer = dataclasses.replace(observer, outliers=np.float32(self.outliers))
        shared = (
            observer,
            target,
            *np.array([window.start, count, window.settling], np.int32),
            *np.array([window.state_penalty, self.restraint], np.float32),
        )
        values = self.values, self.loss, self.start_logs, self.whitening, estimate.refractoriness
        (self.fields, state, maps), (self.values, self.loss, logs, mean_square) = layout.run_one(
            _descend,
            shared,
            (self.fields, self.start, self.start_maps, self.scales),
            jax.tree.map(lambda x: np.asarray(x, np.float32), values),
            space=problem.parameters,
            steps=self.steps,
            freedom=freedom,
            perception=perception if freedom.perceptual else None,
        )
        self.iteration += count
        return Found(state, maps, logs, float(mean_square))


@dataclass(frozen=True)
class Found:
    state: Array
    maps: Array | None
    logs: np.ndarray
    mean_square: float


def _moved_state(
    simulation: Simulation, params: Params, start: State, z: Array, freedom: Freedom
) -> State:
    geometry, fields = simulation.geometry, simulation.model.fields
    # Near rest a hidden field can grow exponentially, so it moves in proportion to its distance.
    units = [1.0] + [
        jnp.abs(y - field.rest) + freedom.floor * jnp.abs(field.excursion(params))
        for y, field in zip(start[1:], fields[1:], strict=True)
    ]
    moved = start
    if freedom.shift_width:
        rates = jnp.stack(tendencies(simulation, params, start))
        steepest = jnp.sqrt(geometry.total(rates[0] ** 4) / (geometry.total(rates[0] ** 2) + 1e-30))
        time = freedom.shift_gain * geometry.smooth(z[len(fields)], freedom.shift_width)
        moved += time[None] * rates / (steepest + 1e-30)
    changes = [
        unit * geometry.smooth(x, freedom.smoothing) for x, unit in zip(z, units, strict=False)
    ]
    moved += jnp.stack(changes)
    if math.isfinite(freedom.reach):
        hidden = []
        for old, new, field in zip(start[1:], moved[1:], fields[1:], strict=True):
            usual = freedom.reach * jnp.abs(field.excursion(params))
            reach = jnp.maximum(usual, 1.1 * jnp.abs(old - field.rest))
            hidden.append(jnp.clip(new, field.rest - reach, field.rest + reach))
        moved = jnp.stack([moved[0], *hidden])
    return within_limits(simulation.model, moved)


def _descend(
    shared: Any,
    fields: Any,
    values: Any,
    space: ParameterSpace,
    steps: int,
    freedom: Freedom,
    perception: Perception | None,
) -> tuple[Any, Any]:
    observer, window, first, count, settling, state_penalty, restraint = shared
    (spatial, start, start_maps, scales) = fields
    (small, loss, start_logs, whitening, refractoriness) = values
    simulation = observer.simulation
    geometry = observer.simulation.geometry
    rows = len(spatial.point)

    def local(logs: Array, maps: Array | None) -> Params:
        mapped: Observer = observer
        if maps is not None:
            mapped = dataclasses.replace(observer, maps=space.named_maps(maps))
        return mapped.local(space.params(logs))

    def z_of(point: lbfgs.Point) -> Array:
        return point[0] if scales is None else scales * point[0]

    def unpacked(point: lbfgs.Point) -> tuple[Array, Array | None, Array]:
        """The first state, the maps if they move, and the logarithms."""
        logs = start_logs + jnp.matmul(whitening, point[1], precision="highest")
        logs, maps = jnp.clip(logs, space.low, space.high), None
        if freedom.maps:
            width, limit = space.map_width, math.log(freedom.largest_factor)
            changes = [
                geometry.smooth(z, width)
                + freedom.broad_gain * geometry.smooth(z, freedom.broad_width * width)
                for z in z_of(point)[rows - len(space.mapped) :]
            ]
            maps = jnp.clip(start_maps + jnp.stack(changes), -limit, limit)
        if not freedom.state:
            return (
                observer.first_state(local(logs, maps), window[0], refractoriness, steps),
                maps,
                logs,
            )
        return (
            _moved_state(simulation, local(start_logs, start_maps), start, z_of(point), freedom),
            maps,
            logs,
        )

    observations = scored_count(observer, window)
    timed = (x for x in observer.forcing if freedom.timing and isinstance(x, Pacemaker | BeatTrain))
    pacemaker = next(timed, None)
    weights = jnp.where(jnp.arange(len(window)) < settling, freedom.settling_weight, 1.0)

    def loss_share(point: lbfgs.Point) -> Array:
        state, maps, logs = unpacked(point)
        errors = horizon_errors(
            observer, local(logs, maps), state, window, first, steps, 0.0, perception, pacemaker
        )
        share = jnp.sum(weights * errors.squares) + state_penalty * jnp.sum(z_of(point) ** 2)
        share += freedom.perceptual * observations * errors.perceptual
        share += freedom.timing * len(window) * errors.timing
        parts = geometry.across_parts(1.0)  # each adds its share of what they all hold
        return share + restraint * jnp.sum((logs - start_logs) ** 2) / parts

    def loss_and_gradient(point: lbfgs.Point) -> tuple[Array, lbfgs.Point]:
        share, (by_state, by_parameters) = jax.value_and_grad(loss_share)(point)
        return geometry.across_parts(share), (by_state, geometry.across_parts(by_parameters))

    def dot(a: lbfgs.Point, b: lbfgs.Point) -> Array:
        return geometry.across_parts(jnp.sum(a[0] * b[0])) + jnp.sum(a[1] * b[1])

    optimiser = jax.lax.fori_loop(
        0,
        count,
        lambda _, old: lbfgs.iterate(old, loss_and_gradient, dot),
        lbfgs.Optimiser.from_vectors(spatial, small, loss),
    )
    (state, maps, logs), (spatial, small) = unpacked(optimiser.point), optimiser.as_vectors()
    return (spatial, state, maps), (small, optimiser.loss, logs, optimiser.loss / observations)
