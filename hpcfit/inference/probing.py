"""Runs at several nearby parameter sets, reduced to a few small matrices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.inference.experiment import Experiment
from hpcfit.inference.observer import Observer, Runs
from hpcfit.inference.trust_region import least_squares
from hpcfit.numerics.materialise import materialise
from hpcfit.solvers.simulation import Frame

DIFFERENCE = 3e-3  # of a logarithm: well above float32's rounding, and still nearly linear
BLOCKS = 10  # of frames, whose scatter tells a patterned error from noise
ROUNDING = 1e-12  # relative squared error
PROBES = "probes"


class Probed(NamedTuple):
    """Sums over each block b of frames, for one member, whose probe i has the errors e_i."""

    gram: np.ndarray  # the products of (e_0, e_1 - e_0, e_2 - e_0, ...)
    squares: np.ndarray  # each e_i^2
    activity: np.ndarray  # the data's squared change from frame to frame
    observations: np.ndarray  # that were scored
    scale: np.ndarray  # the activity, kept away from zero
    importance: np.ndarray  # w_b, which add up to 1

    @classmethod
    def of(cls, blocks: Sequence[np.ndarray], forgetting: bool) -> "Probed":
        """A `forgetting` run starts wrong, so its later and busier blocks count for more."""
        gram, squares, activity, observations = blocks
        scale = activity + 0.02 * activity.mean() + 1e-20
        weights = scale * np.arange(0.5, len(scale)) if forgetting else np.ones(len(scale))
        return cls(gram, squares, activity, observations, scale, weights / weights.sum())

    @property
    def losses(self) -> np.ndarray:
        """Each probe's exp(sum_b w_b log(|e_b|^2 / activity_b)).

        That is the likelihood if every block has its own unknown error level. Blocks that still
        remember the wrong hidden start then lose their say as the others come to fit.
        """
        with np.errstate(invalid="ignore"):
            losses = np.exp(self.importance @ np.log(self.squares / self.scale[:, None] + ROUNDING))
        return np.where(np.isfinite(losses), losses, np.inf)

    def normal_matrix(self, look_ahead: int = 0) -> np.ndarray:
        """The Gram matrix under the loss's weights.

        Near the minimum, each round of `look_ahead` takes the weights from the errors that a full
        step would leave. That reaches in one run what would otherwise take as many.
        """
        squares = self.squares[:, 0]
        for _ in range(look_ahead + 1):
            normal = np.tensordot(self.importance / (squares + ROUNDING * self.scale), self.gram, 1)
            step = np.append(1, least_squares(normal)[0]) if look_ahead else np.eye(len(normal))[0]
            squares = np.maximum(self.gram @ step @ step, 1e-4 * self.squares[:, 0])
        return normal


def probe(
    experiment: Experiment,
    observer: Observer,
    runs: Runs,
    frames: range,
    skipped: int = 0,
    states: Array | None = None,
) -> list[Probed]:
    """A batch of `runs`, (member, probe), from their `states` or else from the observer's first.

    The errors of the first `skipped` predictions are left out.
    """
    data, parts = experiment.data, []
    for first, last in data.spans(frames.start, frames.stop):
        shared = observer, data.window(first, last), np.int32(first)
        states, sums = data.layout.run(_probe_window, shared, states, runs)
        parts.append(data.layout.to_host(sums))
    series = [np.concatenate(x, 1)[:, skipped:].astype(float) for x in zip(*parts, strict=True)]
    count = series[0].shape[1]
    edges = np.linspace(0, count, min(BLOCKS, count), endpoint=False).astype(int)
    with np.errstate(invalid="ignore"):
        blocks = [np.add.reduceat(sums, edges, 1) for sums in series]
    return [Probed.of(each, bool(experiment.nudging)) for each in zip(*blocks, strict=True)]


def probe_one(
    experiment: Experiment,
    observer: Observer,
    runs: Runs,
    frames: range,
    skipped: int = 0,
    states: Array | None = None,
) -> Probed:
    """The same for one member."""
    states, runs = experiment.data.layout.batch_of_one(states, runs)
    return probe(experiment, observer, runs, frames, skipped, states)[0]


def _probe_window(shared: Any, states: Array | None, runs: Runs) -> tuple[Array, Any]:
    observer, window, first = shared
    space, fields, probes = window.shape[1:], len(observer.simulation.model.fields), len(runs.steps)

    def sums_of(frame: Frame) -> tuple[Array, ...]:
        own = materialise(lambda: observer.robust(frame.innovation))
        errors = jax.lax.all_gather(own, PROBES).reshape(probes, -1)
        # Differences are taken before the products, which would lose them to rounding.
        rows = jnp.where(np.arange(probes)[:, None] > 0, errors - errors[:1], errors)
        gram = jnp.einsum("ic,jc->ij", rows, rows, precision="highest")
        observed = jnp.where(observer.scored, window[frame.number], jnp.nan)
        change = jnp.nan_to_num(observed - window[frame.number - 1])
        return gram, jnp.sum(errors**2, 1), jnp.sum(change**2), jnp.isfinite(observed).sum()

    def one(state: Array | None, run: Runs) -> tuple[Array, Any]:
        params = observer.named(run.params)
        if state is None:
            state = observer.first_state(params, window[0], run.refractoriness, run.steps)
        return observer.run(params, state, window, first, run.steps, sums_of)

    if states is not None:
        states = jnp.broadcast_to(states.reshape(-1, fields, *space), (probes, fields, *space))
    states, sums = jax.vmap(one, out_axes=(0, None), axis_name=PROBES)(states, runs)
    return states.reshape(-1, *space), observer.simulation.geometry.across_parts(sums)
