"""Fixed tables of each particle's neighbours, cut into one block a device.

A block's table is (slice, slot, lane): LANES particles in a row take their next neighbour
together, which suits vector units and GPU warps alike. Neighbours are numbered within the block,
and after it come the ghosts that each other block sends.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.geometry.sph import Pairs
from hpcfit.numerics.materialise import materialise

LANES = 16


@dataclass(frozen=True, eq=False)
class Tables:
    """Every array is flat, with the blocks end to end, so that it splits along with the fields."""

    neighbours: np.ndarray
    lengths: np.ndarray  # of each slice
    sends: np.ndarray  # (receiver, sender x ghost): the sender's own numbers
    places: np.ndarray  # of each pair in `neighbours`

    @classmethod
    def create(cls, pairs: Pairs, parts: int) -> "Tables":
        block = -(-pairs.count // parts)
        slices, counts = -(-block // LANES), np.bincount(pairs.first, minlength=pairs.count)
        (owner, row), (sender, number) = divmod(pairs.first, block), divmod(pairs.second, block)
        wanted = {
            (to, origin): (owner == to) & (sender == origin)
            for to, origin in np.unique(np.stack([owner, sender], 1)[owner != sender], axis=0)
        }
        ghosts = {key: np.unique(number[chosen]) for key, chosen in wanted.items()}
        most = max(map(len, ghosts.values()), default=1)
        sends = np.zeros((parts, parts, most), np.int32)
        for (to, origin), sent in ghosts.items():
            sends[to, origin, : len(sent)] = sent
            chosen = wanted[to, origin]
            number[chosen] = block + origin * most + np.searchsorted(sent, number[chosen])

        slot = np.arange(len(row)) - (np.cumsum(counts) - counts)[pairs.first]
        shape = (parts, slices, int(counts.max()), LANES)
        places = np.ravel_multi_index((owner, row // LANES, slot, row % LANES), shape)
        neighbours, lengths = np.zeros(np.prod(shape), np.int32), np.zeros(shape[:2], np.int32)
        neighbours[places] = number
        np.maximum.at(lengths, (owner, row // LANES), slot + 1)
        return cls(neighbours, lengths.ravel(), sends.reshape(parts, -1), places)

    def laid_out(self, weights: np.ndarray) -> np.ndarray:
        """(term, pair) weights in the table's order, with zero in its empty slots."""
        table = np.zeros((len(weights), len(self.neighbours)), np.float32)
        table[:, self.places] = weights
        return table


def weighted_differences(
    kernel: str | None, values: Array, count: int, neighbours: Array, lengths: Array, weights: Array
) -> Array:
    """sum_j w_ij (v_j - v_i) for the first `count` values, and for each row of `weights`."""
    if kernel:
        result = jax.ShapeDtypeStruct((len(weights), count), values.dtype)
        call = jax.ffi.ffi_call(kernel, result, vmap_method="expand_dims")
        return call(values, neighbours, lengths, weights)
    own = jnp.pad(values[:count], (0, -count % LANES)).reshape(-1, 1, LANES)
    table = neighbours.reshape(len(own), -1, LANES)
    changes = materialise(lambda: values.at[table].get(mode="promise_in_bounds") - own)
    sums = jnp.sum(weights.reshape(-1, *table.shape) * changes[None], 2)
    return sums.reshape(len(weights), -1)[:, :count]
