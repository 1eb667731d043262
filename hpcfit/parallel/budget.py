"""How much work the devices take at a time. It is estimated and not timed, as every process must
choose alike, and so must a rerun."""

import math
from dataclasses import dataclass

from hpcfit.parallel.layout import Layout

WINDOW_VALUES = 2**24  # on one device
CACHED_CELLS = 2**16  # a CPU gains nothing from batches that outgrow its cache
CPU_CHUNK = 1e8  # cell-steps of a fused gradient: a second or two
GPU_CHUNK = 1e10
SHRINKING = 4


def window_frames(cells: int, room: int) -> int:
    """How many frames a device holds at a time, of a block of so many cells."""
    return max(4, min(WINDOW_VALUES // cells, room // 16))


@dataclass(frozen=True)
class Budget:
    """`room` is how many field-sized arrays one device of the `layout` can hold."""

    layout: Layout
    room: int
    on_cpu: bool

    @property
    def block_cells(self) -> int:
        return math.prod(self.layout.block)

    @property
    def window_frames(self) -> int:
        return window_frames(self.block_cells, self.room)

    def batch_size(self, members: int, arrays: int, simulations: int = 1) -> int:
        """How many members run at once, if each needs this many field-sized arrays."""
        fitting = self.room // 2 // arrays
        if self.on_cpu:
            fitting = min(fitting, CACHED_CELLS // (simulations * max(self.block_cells, 128)))
        groups = self.layout.groups
        return groups * max(1, min(fitting, -(-members // groups)))

    def shrunk(self, batch: int, members: int) -> int:
        """The batch for the few that are left. It falls in large steps, as each size compiles."""
        groups = self.layout.groups
        while (smaller := batch // groups // SHRINKING * groups) >= members:
            batch = smaller
        return batch

    def gradients_a_chunk(self, batch: int, steps: float) -> int:
        """For a batch whose runs each cost as much as this many fused time steps."""
        # A step that launches GPU kernels or sends messages costs as much as a large block.
        least_on_cpu = 50_000 if math.prod(self.layout.splits) > 1 else 512
        least = least_on_cpu if self.on_cpu else 100_000
        cells = max(self.block_cells * batch // self.layout.groups, least)
        return max(1, int((CPU_CHUNK if self.on_cpu else GPU_CHUNK) / (cells * steps)))
