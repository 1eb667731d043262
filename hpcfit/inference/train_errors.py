"""How the durations of a model's uneven beats differ from a recording's.

A sum of squares trades a beat's duration against a shape that no model can match. But durations are
what restitution is made of, so they are measured, beat by beat, on the mean of all cells' traces.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.forcing.beat_train import BeatTrain
from hpcfit.inference.beat_errors import REACH, at_frames
from hpcfit.numerics.shapes import Movie

# Shares of the tallest beat's height, each with a weight. The first is so large that a duration
# which is 1% off costs about as much as a camera's noise in all frames.
LEVELS = {0.5: 100.0, 0.2: 10.0}
RAMP = 0.1  # of that height, over which a sample goes from below a level to above it
LOCAL = 0.03  # a relative error, beyond which a beat is unlike the others
LONGEST = 2.0  # median intervals, of a beat's trace


def duration_errors(
    train: BeatTrain, dt: float, first: Array, recorded: Movie, predicted: Movie
) -> Array:
    """Weighted squares of the relative errors, for each cell. The movies begin at frame `first`."""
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
        low, top = jnp.where(is_timed, traces, 9).min(), jnp.where(is_timed, traces, -9).max()
        heights = (traces - low) / jnp.maximum(top - low, 0.1)
        above = (jnp.clip((heights - level) / RAMP + 0.5, 0, 1) for level in LEVELS)
        return jnp.stack([jnp.sum(is_timed * each, 1) for each in above])

    lasted, lasts = durations(recorded), durations(predicted)
    errors = (lasts - lasted) / jnp.maximum(lasted.max(1, keepdims=True), 1)
    squares = 2 * LOCAL**2 * (jnp.sqrt(1 + (errors / LOCAL) ** 2) - 1)
    beats = jnp.maximum(is_timed.any(1).sum(), 1)
    return counts.max() * jnp.array(list(LEVELS.values())) @ squares.sum(1) / beats
