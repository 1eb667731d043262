"""How the durations of a model's uneven beats differ from a recording's.

A sum of squares trades a beat's duration against a shape that no model can match. But durations are
what restitution is made of, so they are measured, beat by beat, on the mean of all cells' traces.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.forcing.beat_train import BeatTrain
from hpcfit.inference.beat_errors import REACH, at_frames
from hpcfit.inference.experiment import Experiment
from hpcfit.inference.observer import Observer, Runs, pseudo_huber
from hpcfit.inference.probing import Probed
from hpcfit.numerics.shapes import Movie

LEVELS = (0.5, 0.2)  # shares of the tallest beat's height
# Their weights. With the first, a duration that is 1% off costs about as much as a camera's noise
# in all frames.
EMPHASIS = (100.0, 10.0)
RAMP = 0.1  # of that height, over which a sample goes from below a level to above it
LOCAL = 0.03  # a relative error, beyond which a beat is unlike the others
FIRST_BEAT = 0.1  # its weight, since the interval before it is only a guess
STEEP = 0.2  # of the steepest rise
LONGEST = 2.0  # median intervals, of a beat's trace


def duration_errors(
    train: BeatTrain,
    dt: float,
    first: Array,
    recorded: Movie,
    predicted: Movie,
    emphasis: Any = EMPHASIS,
    local: Any = LOCAL,
) -> Array:
    """Weighted so that their squares add up over the cells. The movies begin at frame `first`."""
    gaps = np.diff([begin for begin, _ in train.spans])
    reach = min(REACH * train.duration + dt, gaps.min() / 4)
    ages = np.arange(0, min(gaps.max(), LONGEST * np.median(gaps)), dt)
    space = tuple(range(2, recorded.ndim + 1))
    frames = (train.delay[:, None] + np.expand_dims(ages, (0, *space)) - reach) / dt - first
    is_own = np.expand_dims(ages[None] < np.append(gaps, np.inf)[:, None], space)
    is_known = is_own & (frames >= 0) & (frames < len(recorded) - 1)
    is_known &= jnp.isfinite(at_frames(recorded, frames))
    counts = is_known.sum(space)
    is_timed = counts > 0.7 * counts.max()

    def durations(movie: Movie) -> Array:
        """In frames, as (level, beat)."""
        sums = jnp.where(is_known, at_frames(jnp.nan_to_num(movie), frames), 0).sum(space)
        traces = sums / jnp.maximum(counts, 1)
        # Each has its own rest, as a camera's baseline is known only to a few percent.
        heights = jnp.where(is_timed, traces - jnp.where(is_timed, traces, 9).min(1)[:, None], 0)
        heights /= jnp.maximum(heights.max(), 0.1)
        above = (jnp.clip((heights - level) / RAMP + 0.5, 0, 1) for level in LEVELS)
        return jnp.stack([_first_stretch(each, is_timed).sum(1) for each in above])

    lasted, lasts = durations(recorded), durations(predicted)
    errors = (lasts - lasted) / jnp.maximum(lasted.max(1, keepdims=True), 1)
    errors = pseudo_huber(errors, local)
    weights = counts.max() * jnp.asarray(emphasis) / jnp.maximum(is_timed.any(1).sum(), 1)
    recorded_before = np.cumsum([begin >= 0 for begin, _ in train.spans]) - 1
    trust = np.select([recorded_before > 0, recorded_before == 0], [1, FIRST_BEAT], 0)
    return (jnp.sqrt(weights[:, None] * trust[None]) * errors).ravel()


def _first_stretch(above: Array, is_timed: Array) -> Array:
    """A later bump, as from a stimulus that failed to capture, is no part of a beat."""
    has_risen = jax.lax.cummax(above, 1) == 1
    falling = jax.lax.cummin(jnp.where(has_risen & is_timed, above, 1), 1)
    return is_timed * jnp.where(has_risen, falling, above)


@dataclass(frozen=True)
class TimedBeats:
    """For a descent: the errors in all frames, with those in the durations at this `weight`.

    It holds every run's movie at once, and so suits a cable. A prior is weighed beside so many
    independent `facts`. The errors on `upstrokes` are multiplied by that factor.
    """

    weight: float
    facts: int
    emphasis: tuple[float, float] = EMPHASIS
    local: float = LOCAL
    upstrokes: float = 1.0

    def probe(self, experiment: Experiment, observer: Observer, runs: Runs) -> list[Probed]:
        layout, window = experiment.data.layout, experiment.data.window(0, experiment.fitted)
        numbers = (
            np.array(x, np.float32)
            for x in (self.weight, self.upstrokes, self.emphasis, self.local)
        )
        shared = observer, window, *numbers
        grams, squares = layout.to_host(layout.run(_products, shared, None, runs)[1])
        count, size = np.array([self.facts]), np.array([float(window.size)])
        each = zip(grams.astype(float), squares.astype(float), strict=True)
        return [Probed.of([a[None], b[None], size, count], forgetting=False) for a, b in each]


def _is_rising(movie: Movie) -> Array:
    """In each frame but the first, or in one beside it."""
    rise = jnp.nan_to_num(jnp.concatenate([movie[2:], movie[-1:]]) - movie[:-1])
    is_steep = rise > STEEP * rise.max()
    return is_steep | jnp.roll(is_steep, 1, 0) | jnp.roll(is_steep, -1, 0)


def _products(shared: Any, _: None, runs: Runs) -> tuple[None, tuple[Array, Array]]:
    observer, window, weight, upstrokes, *how = shared

    trust = jnp.where(_is_rising(window), upstrokes, 1)

    def errors_of(run: Runs) -> Array:
        params = observer.named(run.params)
        state = observer.first_state(params, window[0], run.refractoriness, run.steps)
        errors = observer.run(params, state, window, 0, run.steps, lambda x: x.innovation)[1]
        movies = window[1:], jnp.nan_to_num(window[1:]) - errors
        timed = duration_errors(observer.forcing[-1], observer.dt, jnp.array(1), *movies, *how)
        return jnp.append(trust * observer.robust(errors), -jnp.sqrt(weight * len(window)) * timed)

    errors = jax.vmap(errors_of)(runs)
    rows = jnp.concatenate([errors[:1], errors[1:] - errors[:1]])
    return None, (jnp.matmul(rows, rows.T, precision="highest"), jnp.sum(errors**2, 1))
