"""Runs from rest, compared with the data by when their first wave arrives at each point.

A voltage says nothing of a front that is an upstroke away. The time of arrival is about linear in
a source's place and onset, however far off those are.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.inference.experiment import Experiment
from hpcfit.inference.observer import Observer, Runs
from hpcfit.inference.probing import Probed
from hpcfit.inference.problem import Problem
from hpcfit.solvers.simulation import Times, rollout

UPSTROKE = (0.03, 0.95)  # lower and higher voltages say little of when it was
LEEWAY = 1.25  # so many times the recorded wave's frames leave room for a slower one
OUTLIERS = 0.03  # of those frames; a larger error is a missing source's, and counts linearly


@dataclass(frozen=True, eq=False)
class Arrivals:
    """The `recorded` frame of each point's first upstroke, or NaN where that is unknown.

    A wave that has not come by the `last` frame counts as arriving then.
    """

    recorded: np.ndarray
    last: int

    @classmethod
    def of(cls, v: np.ndarray) -> "Arrivals":
        upstrokes = np.asarray(_share_before_upstroke(v[:-1], v[1:]))
        frames = np.arange(len(upstrokes)).reshape(-1, *[1] * (v.ndim - 1))
        first = np.min(frames + upstrokes, 0)
        # One that was excited before has lost its first upstroke, and shows a later beat's.
        is_clear = np.isfinite(first) & ((v > 0.5).argmax(0) >= first)
        last = min(len(v) - 1, math.ceil(LEEWAY * np.quantile(first[is_clear], 0.99)) + 1)
        stays_at_rest = (v[: last + 1] <= 0.5).all(0)
        return cls(np.where(is_clear | stays_at_rest, np.minimum(first, last), np.nan), last)

    def modelled_at(self, problem: Problem, logs: np.ndarray, steps: int) -> np.ndarray:
        is_run = np.arange(problem.probes) == 0  # idle probes cost less than compiling without them
        runs = problem.runs(np.tile(logs, (problem.probes, 1)), 0, steps * is_run)
        batch = problem.layout.batch_of_one(None, runs)[1]
        return self._modelled(problem.experiment, problem.observer(), batch)[0, 0]

    def probe(self, experiment: Experiment, observer: Observer, runs: Runs) -> list[Probed]:
        is_known = np.isfinite(self.recorded)
        recorded, probed = self.recorded[is_known], []
        for modelled in self._modelled(experiment, observer, runs):
            errors = recorded - modelled[:, is_known].astype(float)
            errors *= np.sqrt(2 / (1 + np.hypot(1, errors / (OUTLIERS * self.last))))
            rows = np.concatenate([errors[:1], errors[1:] - errors[0]])
            sums = (
                rows @ rows.T,
                np.sum(errors**2, 1),
                recorded.var() * len(recorded),
                len(recorded),
            )
            probed.append(Probed.of([np.array([x]) for x in sums], forgetting=False))
        return probed

    def _modelled(self, experiment: Experiment, observer: Observer, runs: Runs) -> np.ndarray:
        """As (member, probe, *space)."""
        layout, shared = experiment.data.layout, (observer, np.int32(self.last))
        return layout.gather(layout.run(_arrivals, shared, None, runs)[0])


def _share_before_upstroke(before: Any, after: Any) -> Array:
    """Of the interval between two frames, or infinity. A front is a logistic curve in time."""
    early, late = (jax.scipy.special.logit(jnp.clip(v, *UPSTROKE)) for v in (before, after))
    return jnp.where((before <= 0.5) & (after > 0.5), early / (early - late), jnp.inf)


def _arrivals(shared: tuple[Observer, Any], _: None, runs: Runs) -> tuple[Array, None]:
    observer, last = shared

    def one(run: Runs) -> Array:
        params = observer.named(run.params)

        def next_frame(frame: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
            state, before, arrival = carried
            times = Times(observer.dt, 1, run.steps, frame)
            state = rollout(
                observer.simulation,
                params,
                state,
                times,
                forcing=observer.forcing,
                output=lambda _: None,
                for_gradient=False,
            )[0]
            after = observer.seen(params, state[None])[0]
            return state, after, jnp.minimum(arrival, frame + _share_before_upstroke(before, after))

        blank = jnp.zeros(observer.edge_distance.shape, jnp.float32)
        state = observer.first_state(params, blank, run.refractoriness, run.steps)
        seen = observer.seen(params, state[None])[0]
        carried = state, seen, jnp.where(seen > 0.5, 0, blank + last)
        state, _, arrival = jax.lax.fori_loop(0, last, next_frame, carried)
        return arrival + 0 * state[0]  # a run that has diverged has none

    return jax.vmap(one)(runs), None
