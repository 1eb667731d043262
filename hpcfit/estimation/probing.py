"""Synchronised runs at several nearby parameter sets, reduced to a few small matrices."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.estimation.observer import Observer
from hpcfit.estimation.scene import Scene
from hpcfit.estimation.trust_region import least_squares
from hpcfit.tissue.materialise import materialise

BLOCKS = 10
ARRAYS_A_PROBE = 16
ROUNDING = 1e-12  # relative squared error


@dataclass(frozen=True)
class Probed:
    """Sums over each block of frames, for one member.

    With e_i the errors of probe i, `gram` holds the products of (e_0, e_1 - e_0, e_2 - e_0, ...),
    and `squares` each e_i^2. `activity` is the squared change from frame to frame.
    """

    gram: np.ndarray
    squares: np.ndarray
    activity: np.ndarray
    forgetting: bool = (
        True  # whether the run starts wrong, so that later, busier blocks count for more
    )

    @property
    def losses(self) -> np.ndarray:
        """Each probe's squared error relative to the activity, as a geometric mean over blocks.

        That is the likelihood if every block has its own unknown error level. Blocks that still
        remember the wrong hidden start then lose their say as the others come to fit.
        """
        with np.errstate(invalid="ignore"):
            losses = np.exp(self._importance @ np.log(self._relative))
        return np.where(np.isfinite(losses), losses, np.inf)

    def normal_matrix(self, look_ahead: int = 0) -> np.ndarray:
        """The Gram matrix under the loss's weights.

        Near the minimum, each round of `look_ahead` takes the weights from the errors that a full
        step would leave. That reaches in one run what would otherwise take as many.
        """
        squares = self.squares[:, 0]
        for _ in range(look_ahead + 1):
            weights = self._importance / (squares + ROUNDING * self._padded_activity)
            normal = np.tensordot(weights, self.gram, 1)
            step = np.append(1, least_squares(normal)[0]) if look_ahead else np.eye(len(normal))[0]
            squares = np.maximum(self.gram @ step @ step, 1e-4 * self.squares[:, 0])
        return normal

    @property
    def _padded_activity(self) -> np.ndarray:
        return self.activity + 0.02 * self.activity.mean() + 1e-20

    @property
    def _relative(self) -> np.ndarray:
        return self.squares / self._padded_activity[:, None] + ROUNDING

    @property
    def _importance(self) -> np.ndarray:
        if not self.forgetting:
            return np.full(len(self.activity), 1 / len(self.activity))
        importance = self._padded_activity * np.arange(0.5, len(self.activity))
        return importance / importance.sum()


def probe(
    scene: Scene,
    observer: Observer,
    values: dict[str, np.ndarray],
    states: Array | None = None,
    start: int = 0,
    stop: int | None = None,
    skipped: int = 0,
) -> list[Probed]:
    """Runs a batch from its `states` at frame `start`, or else from the first observation.

    `values` holds the params, unrest and steps of each (member, probe). A probe with no steps
    costs next to nothing. The errors of the first `skipped` frames are left out.
    """
    parts = []
    for first, last in scene.windows(start, stop):
        shared = observer, scene.window(first, last), np.int32(first)
        states, sums = scene.layout.run(_probe_window, shared, states, values)
        parts.append(scene.layout.to_host(sums))
    series = [
        np.concatenate(each, 1)[:, skipped:].astype(float) for each in zip(*parts, strict=True)
    ]
    frames = series[0].shape[1]
    edges = np.linspace(0, frames, min(BLOCKS, frames), endpoint=False).astype(int)
    with np.errstate(invalid="ignore"):
        blocks = [np.add.reduceat(sums, edges, 1) for sums in series]
    each = zip(*blocks, strict=True)
    return [
        Probed(gram, squares, activity, not observer.driven) for gram, squares, activity in each
    ]


def _probe_window(shared: Any, states: Array | None, values: dict[str, Array]) -> tuple[Any, Any]:
    observer, window, first = shared
    simulation, space = observer.simulation, window.shape[1:]
    tissue, probes = simulation.tissue, len(values["steps"])
    params = dict(zip(simulation.model.parameter_names, values["params"].T, strict=True))
    if states is None:
        first_states = jax.vmap(observer.first_state, (None, 0, 0, 0))
        states = first_states(window[0], params, values["unrest"], values["steps"])
    local = jax.vmap(simulation.resolved)(params)
    states = states.reshape(-1, len(simulation.model.fields), *space)
    states = jnp.broadcast_to(states, (probes, *states.shape[1:]))

    def next_frame(states: Array, index: Array) -> tuple[Array, Any]:
        frame, observed = first + index, window[index + 1]
        predicted = jax.vmap(simulation.advance, (0, 0, None, 0))(
            states, local, frame, values["steps"]
        )
        correct = jax.vmap(observer.correct, (0, 0, None, None))
        states, errors = materialise(lambda: correct(predicted, params, observed, frame + 1))
        errors = observer.robust(errors).reshape(probes, -1)
        # Differences are taken before the products, which would lose them to rounding.
        rows = jnp.where(np.arange(probes)[:, None] > 0, errors - errors[0], errors)
        gram = jnp.matmul(rows, rows.T, precision="highest")
        change = jnp.where(observer.scored, jnp.nan_to_num(observed - window[index]), 0)
        return states, (gram, jnp.sum(errors**2, 1), jnp.sum(change**2))

    states, sums = jax.lax.scan(next_frame, states, jnp.arange(len(window) - 1))
    return states.reshape(-1, *space), jax.tree.map(tissue.across_parts, sums)
