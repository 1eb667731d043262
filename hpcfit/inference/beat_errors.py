"""How a model's paced beats differ from a recording's, as physiologists measure them.

Each cell's beats are averaged, and timed at half of their own height. So a waveform that no model
can match does not pass for a wrong conduction, as it would in a sum of squares.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.forcing.pacemaker import Pacemaker
from hpcfit.numerics.shapes import Cells, Movie

REACH = 3.0  # pulses either side of a recorded arrival, which hold the foot and the upstroke
SAMPLES = 4  # to a pulse, so that several lie on the upstroke
SOFTNESS = 0.05  # of the threshold at half height, which averages the noise over those samples
LOCAL = 0.1  # a relative error in a duration, beyond which a cell is unlike the others
LEAST_HEIGHT = 0.3  # of a recorded beat that is timed


class BeatErrors(NamedTuple):
    """The model's excess, which is 0 where no beat was recorded.

    Args:
        activation: In its time of activation, in the pacemaker's pulses.
        duration: In its duration, relative to the recorded one. It is one robust mean for all
            cells, or the conduction would be bent to even out their durations.
    """

    activation: Cells
    duration: Cells


def beat_errors(
    pacemaker: Pacemaker, dt: float, first: Array, recorded: Movie, predicted: Movie
) -> BeatErrors:
    """Of movies that begin at the frame `first`.

    The pacemaker's delays say when the recorded beats arrive, also in cells that it does not fire.
    """
    period, pulse = pacemaker.period, pacemaker.duration
    interval, reach = max(pulse / SAMPLES, dt / 2), min(REACH * pulse + dt, period / 4)
    beats = period * np.arange(-1, math.ceil(len(recorded) * dt / period) + 1)
    times = np.add.outer(beats, np.arange(-reach, period - reach, interval))
    arrival = (pacemaker.delay - first * dt) % period
    frames = (jnp.expand_dims(times, range(2, recorded.ndim + 1)) + arrival[None, None]) / dt
    is_known = (
        (frames >= 0) & (frames < len(recorded) - 1) & jnp.isfinite(at_frames(recorded, frames))
    )

    def measured(movie: Movie) -> tuple[Array, Array, Array]:
        """The height, and the samples that pass before activation and while it lasts."""
        samples = jnp.where(is_known, at_frames(jnp.nan_to_num(movie), frames), 0)
        mean = samples.sum(0) / jnp.maximum(is_known.sum(0), 1)
        wide = jnp.concatenate([mean[:1], mean, mean[-1:]])
        calm = (wide[:-2] + 2 * mean + wide[2:]) / 4
        # A beat that comes far too early is at rest only in the late part of its cycle.
        late = calm[len(calm) * 2 // 3 :][: max(1, len(calm) // 8)]
        beat = calm - jnp.minimum(calm[:3].mean(0), late.mean(0))[None]
        height = beat.max(0)
        above = jax.nn.sigmoid((beat / jnp.maximum(height, LEAST_HEIGHT)[None] - 0.5) / SOFTNESS)
        return height, (1 - jax.lax.cummax(above[:opening], 0)).sum(0), above.sum(0)

    opening = math.ceil(2 * reach / interval)
    (height, waited, lasted), (_, waits, lasts) = measured(recorded), measured(predicted)
    is_timed = is_known.any(0)[:opening].all(0) & (height > LEAST_HEIGHT)
    each = LOCAL * jnp.arcsinh((lasts / jnp.maximum(lasted, 1) - 1) / LOCAL)
    longer = jnp.sum(is_timed * each) / jnp.maximum(is_timed.sum(), 1)
    return BeatErrors(is_timed * (waits - waited) * interval / pulse, is_timed * longer)


def at_frames(movie: Movie, frames: Array) -> Array:
    """Each cell's trace, interpolated at its own frames."""
    left = jnp.clip(frames.astype(int), 0, len(movie) - 2)
    before, after = (jnp.take_along_axis(movie[None], left + n, 1) for n in (0, 1))
    return before + (frames - left) * (after - before)
