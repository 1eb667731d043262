"""A free run that starts some cycles before the recording's first frame."""

import collections
import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.estimation.observer import within_limits
from hpcfit.estimation.probing import Probed, probe
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.replay import replay
from hpcfit.estimation.space import ParameterSpace
from hpcfit.estimation.state import FitState
from hpcfit.recordings.recording import Region
from hpcfit.solvers.simulation import Simulation

LEAD_IN = 3  # cycles, in which the hidden fields forget their start
AGEING = 2  # cycles, in which a synchronised state loses its noise
HIGHEST_ORDER = 6
TICK = 1 / 16  # of a cycle
LONGEST_DELAY = 4  # ticks
KNOTS = 4  # a tick


@dataclass(frozen=True)
class EarlyRun:
    """Its first state is translated, and then each place runs on for a delay.

    A point holds the parameters' logarithms, the translations in cells, the mean delay in ticks,
    and the ripples: cosines that vary the delay from place to place.
    """

    problem: Problem
    state: FitState

    @property
    def space(self) -> ParameterSpace:
        return self.problem.spaces[self.state.choices.model]

    @property
    def delay(self) -> int:
        """Its place in a point."""
        return len(self.space.free) + len(self._translated_axes)

    @property
    def coordinates(self) -> int:
        return self.delay + len(self._orders)

    @property
    def first(self) -> int:
        return -round(LEAD_IN * self._cycle)

    def phases(self, logs: np.ndarray) -> Array:
        """States from all over a late cycle of the free run, as many as a probe takes."""
        ends = np.round(
            self._steps * self._cycle * np.linspace(AGEING, AGEING + 1.05, self.coordinates + 1)
        )
        values = self.space.vector(logs), np.diff(ends, prepend=0).astype(np.int32)
        return self._on_devices(_phases, (), self.state.fields["state"], values)

    def moved(self, starts: Array, points: np.ndarray) -> Array:
        """One state for each point, from one start or from one each."""
        slopes = [jnp.gradient(starts, axis=axis) for axis in self._translated_axes]
        cosines = self.problem.whole.layout.place(self._cosines, (len(self._orders),))
        values = self._vectors(points), np.float32(points[:, len(self.space.free) :])
        shared = cosines, np.float32(self._cycle * TICK / KNOTS)
        return self._on_devices(_moved, shared, (starts, slopes), values)

    def probe(self, starts: Array, points: np.ndarray) -> Probed:
        scene, copies = self.problem.whole, np.zeros(self.problem.whole.layout.groups, int)
        values = {
            "params": self._vectors(points)[None][copies],
            "steps": np.full((len(copies), len(points)), self._steps, np.int32),
        }
        batch = scene.layout.take(self.moved(starts, points), copies)
        observer = self.problem.observer(self.state, free=True)
        return probe(scene, observer, values, batch, self.first, None, -self.first - 1)[0]

    def at_first_frame(self, start: Array, point: np.ndarray) -> Array:
        """The best member must hold this point's parameters."""
        points = np.tile(point, (self.coordinates + 1, 1))  # the shape that is already compiled
        early = self.moved(start, points)[:, : start.shape[1]]
        run = replay(self.problem, self.state, self.first, 1, early, True)
        return collections.deque(run, 1)[0].last

    @property
    def _steps(self) -> int:
        return int(self.state.work["steps"])

    @property
    def _cycle(self) -> float:
        """In frames."""
        return self.problem.scales.cycle / self.problem.whole.recording.dt

    @property
    def _translated_axes(self) -> tuple[int, ...]:
        """Along a cable, a translation is a delay."""
        return (-1, -2) if len(self.problem.whole.recording.shape) > 1 else ()

    @functools.cached_property
    def _orders(self) -> list[tuple[int, ...]]:
        """Of the cosines along the last axes. Ripples shorter than a wavelength soon die out."""
        scales, view = self.problem.scales, self.problem.whole.recording
        sizes = [n * h for n, h in zip(view.shape, view.spacing, strict=True)][-2:]
        counts = (math.ceil(1.5 * size / (scales.speed * scales.cycle)) + 1 for size in sizes)
        return [x for x in itertools.product(*map(range, counts)) if sum(x) <= HIGHEST_ORDER]

    def _cosines(self, region: Region) -> np.ndarray:
        axes = zip(region, self.problem.whole.recording.shape, strict=True)
        angles = np.ix_(*(np.pi * (np.arange(x.start, x.stop) + 0.5) / n for x, n in axes))
        waves = np.ones((len(self._orders), *(angle.size for angle in angles)), np.float32)
        for wave, orders in zip(waves, self._orders, strict=True):
            for order, angle in zip(orders, angles[-2:], strict=True):
                wave *= np.cos(order * angle)
        return waves

    def _vectors(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.space.vector(point) for point in points])

    def _on_devices(self, function: Any, shared: Any, fields: Any, values: Any) -> Array:
        layout = self.problem.whole.layout
        simulation = self.problem.observer(self.state, free=True).simulation
        copies, shared = np.zeros(layout.groups, int), (simulation, np.int32(self._steps), *shared)
        values = [x[None][copies] for x in values]
        return layout.select(
            layout.run(function, shared, layout.take(fields, copies), values)[0], 0
        )


def _named(simulation: Simulation, vector: Array) -> Any:
    return simulation.resolved(dict(zip(simulation.model.parameter_names, vector, strict=True)))


def _phases(shared: Any, start: Array, values: Any) -> tuple[Array, None]:
    (simulation, steps), (vector, counts) = shared, values
    model, params, step = simulation.model, _named(simulation, vector), simulation.dt / steps

    def run_on(state: Array, count: Array) -> tuple[Array, Array]:
        state = simulation.solver.flow(model, simulation.tissue, state, params, step, count)
        return state, state

    return jax.lax.scan(run_on, start, counts)[1].reshape(-1, *start.shape[1:]), None


def _moved(shared: Any, fields: Any, values: Any) -> tuple[Array, None]:
    """Delays are interpolated along the true path. A straight move's scar would last for cycles."""
    simulation, steps, cosines, frames_a_knot = shared
    model, space = simulation.model, cosines.shape[1:]
    gap, count = frames_a_knot * simulation.dt, jnp.ceil(frames_a_knot * steps).astype(jnp.int32)

    def move(start: Array, slopes: list[Array], vector: Array, amounts: Array) -> Array:
        params, flow = _named(simulation, vector), simulation.solver.flow
        start += sum(amount * slope for amount, slope in zip(amounts, slopes, strict=False))
        delay = jnp.tensordot(amounts[len(slopes) :], cosines, 1, precision="highest")
        delay = KNOTS * jnp.clip(delay, 0, LONGEST_DELAY)

        def next_knot(knot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (state, total), t = carry, jnp.clip(delay - knot, -1, 1)
            slope = gap * simulation.rates(state, params)
            total += (1 - abs(t)) ** 2 * ((1 + 2 * abs(t)) * state + t * slope)  # Hermite
            return flow(model, simulation.tissue, state, params, gap / count, count), total

        carry = within_limits(model, start), jnp.zeros_like(start)
        total = jax.lax.fori_loop(0, KNOTS * LONGEST_DELAY + 1, next_knot, carry)[1]
        return within_limits(model, total)

    shape = (len(values[0]), len(model.fields), *space)
    fields = jax.tree.map(lambda x: jnp.broadcast_to(x.reshape(-1, *shape[1:]), shape), fields)
    return jax.vmap(move)(*fields, *values).reshape(-1, *space), None
