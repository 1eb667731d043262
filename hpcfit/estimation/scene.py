"""A recording laid out on devices, and how much work they take at a time."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.models.model import Model
from hpcfit.recordings.recording import Recording, Region
from hpcfit.solvers.checkpointed import KEPT
from hpcfit.solvers.simulation import Simulation
from hpcfit.tissue.layout import Layout

WINDOW_VALUES = 2**24  # on one device
CACHED_CELLS = 2**16  # a CPU gains nothing from batches that outgrow its cache
CPU_CHUNK = 1e8  # cell-steps of a fused gradient: a second or two
GPU_CHUNK = 1e10


def gradient_arrays(frames: int, fields: int = 2) -> int:
    """About how many field-sized arrays one member's gradient over a horizon holds."""
    tape_and_stages = 64
    return (min(frames, KEPT) + tape_and_stages) * fields + min(frames, KEPT)


@dataclass(frozen=True)
class Instrument:
    """It blurs over `blur` cells, and errors beyond `outliers`, if set, count less than squared."""

    blur: float = 0.0
    outliers: float = 0.0


@dataclass(eq=False)
class Scene:
    """A recording, or a patch of one, with the means to simulate it.

    `edge_distance` counts cells from the border of the view. `room` is how many field-sized
    arrays one device can hold, and `on_cpu` what kind it is. Only the first `fitted` frames
    may be fitted. `depth` is how many cells the inside of a wall lies from what is observed.
    Under noise, synchronised errors count only after `settling` frames, as they cannot be told
    from it sooner. `driven` and `blend` are the observer's.
    """

    recording: Recording
    layout: Layout
    simulate: Callable[[Model, int], Simulation]
    edge_distance: Array
    widest_rim: int
    room: int
    on_cpu: bool
    fitted: int
    instrument: Instrument = field(default_factory=Instrument)
    depth: float = 0.0
    settling: int = 0
    enough: int | None = None  # frames, where later ones only repeat them
    driven: bool = False
    blend: tuple[Array, Array] | None = None
    stand_in: Callable[[int, int], Array] | None = None  # gives frames in the recording's place
    _window: tuple[int, int, Array] | None = field(default=None, init=False)

    @property
    def block_cells(self) -> int:
        return math.prod(self.layout.padded_shape) // math.prod(self.layout.splits)

    @property
    def is_only_noisy(self) -> bool:
        """As a simulation may be, and no camera's movie is."""
        return bool(self.settling) and not self.instrument.outliers

    def as_driven(self) -> "Scene":
        return dataclasses.replace(self, driven=True)

    def window(self, start: int, stop: int) -> Array:
        """These frames on the devices, each process reading its own part. NaN before frame 0."""
        if self.stand_in:
            return self.stand_in(start, stop)

        def read(region: Region) -> np.ndarray:
            frames = self.recording.read(slice(max(start, 0), max(stop, 0)), region)
            earlier = np.full((min(stop, 0) - min(start, 0), *frames.shape[1:]), np.nan, np.float32)
            return np.concatenate([earlier, frames]) if start < 0 else frames

        if self._window is None or self._window[:2] != (start, stop):
            self._window = None  # free it before the next is read
            self._window = start, stop, self.layout.place(read, (stop - start,), np.nan)
        return self._window[2]

    def windows(self, start: int = 0, stop: int | None = None) -> list[tuple[int, int]]:
        """Spans that fit in memory. Each begins with the last frame of the one before."""
        stop = self.fitted if stop is None else stop
        length = max(4, min(WINDOW_VALUES // self.block_cells, self.room // 16))
        firsts = range(start, max(start + 1, stop - 1), length)
        return [(first, min(first + length + 1, stop)) for first in firsts]

    def observations(self, start: int, stop: int) -> int:
        """How many values these frames hold. At least 1, so that it can divide."""
        spans = enumerate(self.windows(start, stop))
        return max(1, sum(int(jnp.isfinite(self.window(*x)[i > 0 :]).sum()) for i, x in spans))

    def batch_size(self, members: int, arrays: int, simulations: int = 1) -> int:
        """How many members run at once, if each needs this many field-sized arrays."""
        fitting = self.room // 2 // arrays
        if self.on_cpu:
            fitting = min(fitting, CACHED_CELLS // (simulations * max(self.block_cells, 128)))
        groups = self.layout.groups
        return groups * max(1, min(fitting, -(-members // groups)))

    def gradients_a_chunk(self, simulation: Simulation, batch: int, steps: int) -> int:
        """Estimated, not timed: every process must choose alike, and so must a rerun."""
        # A step that launches GPU kernels or sends messages costs as much as a large block.
        latent = not self.on_cpu or math.prod(self.layout.splits) > 1
        cells = max(self.block_cells * batch // self.layout.groups, 100_000 if latent else 512)
        budget = CPU_CHUNK if self.on_cpu else GPU_CHUNK
        return max(1, int(budget / (cells * steps * simulation.solver.relative_cost)))
