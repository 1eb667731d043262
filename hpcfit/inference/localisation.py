"""The ensemble's Kalman gain, found at each corner of a tile from the observations near it.

With few members, distant places seem correlated by chance. So the update at a place is its own
mixture of the members' anomalies, and the mixtures are interpolated between the corners.
"""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.numerics.separable import along_both

_einsum = functools.partial(jnp.einsum, precision="highest")


@dataclass(frozen=True)
class Localisation:
    """Tiles have `side` pixels, and observations count under a Gaussian of `radius` pixels."""

    side: int
    radius: float

    def mixtures(self, anomalies: Array, errors: Array, precision: Array) -> Array:
        """W = ((N - 1) I + Y^T P Y)^-1 Y^T P e, for N predicted anomalies Y and the precision P.

        The Kalman gain's answer to each error e is then A W, where A are the state's anomalies.
        Y and e are (any, row, column), and W is (corner down, corner across, member, error).
        """
        count = len(anomalies)
        columns = _tiled(jnp.concatenate([anomalies, errors]), self.side)
        weighted = _tiled(anomalies * precision[None], self.side)
        products = _einsum("yxmp,yxup->yxmu", weighted, columns)
        down, across = (self._taper(n) for n in products.shape[:2])
        products = _einsum("ay,yxmu,bx->abmu", down, products, across)
        gram = products[..., :count] + (count - 1) * jnp.eye(count)[None, None]
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(gram), True), products[..., count:])

    def mixed(self, anomalies: Array, mixtures: Array, cells: int) -> Array:
        """A W, as (update, field, y, x), on a grid with this many `cells` along a pixel's side.

        It is one pointwise sum over the members, which is five times as fast on a CPU as a product
        of matrices for each tile.
        """
        side, (count, fields, height, width) = self.side * cells, anomalies.shape
        later = (np.arange(side, dtype=np.float32) + 0.5) / side
        corners = mixtures.transpose(2, 3, 0, 1)[..., None]
        across = later.reshape(1, 1, 1, 1, side)
        rows = corners[..., :-1, :] * (1 - across) + corners[..., 1:, :] * across
        rows = jax.lax.optimization_barrier(
            rows.reshape(count, -1, 1, len(mixtures), 1, rows.shape[3] * side)
        )
        bands = _padded(anomalies, side).reshape(count, 1, fields, -1, side, rows.shape[-1])
        upper, lower = (
            functools.reduce(jnp.add, map(jnp.multiply, bands, edge))
            for edge in (rows[:, :, :, :-1], rows[:, :, :, 1:])
        )
        down = later.reshape(1, 1, 1, side, 1)
        result = upper * (1 - down) + lower * down
        return result.reshape(len(result), fields, -1, rows.shape[-1])[..., :height, :width]

    def random_fields(self, key: Array, shape: tuple[int, ...], cells: int) -> Array:
        """Of unit variance, and smooth over the radius. The shape ends in the grid's."""
        bumps = []
        for size in shape[-2:]:
            places = (np.arange(size) + 0.5) / cells / self.radius
            near = np.exp(-((places[:, None] - np.arange(-1, places[-1] + 2)) ** 2) / 2)
            bumps.append(near / np.linalg.norm(near, axis=1, keepdims=True))
        white = jax.random.normal(key, (*shape[:-2], *(x.shape[1] for x in bumps)))
        return along_both(white, *bumps)

    def _taper(self, tiles: int) -> np.ndarray:
        distance = self.side * (np.arange(tiles + 1)[:, None] - np.arange(tiles) - 0.5)
        return np.exp(-0.5 * (distance / self.radius) ** 2).astype("f4")


def _padded(values: Array, side: int) -> Array:
    """To whole tiles."""
    return jnp.pad(
        values, [(0, 0)] * (values.ndim - 2) + [(0, -n % side) for n in values.shape[-2:]]
    )


def _tiled(values: Array, side: int) -> Array:
    """(lane, row, column) as (tile down, tile across, lane, pixel)."""
    lanes, height, width = (values := _padded(values, side)).shape
    tiles = values.reshape(lanes, height // side, side, width // side, side)
    return tiles.transpose(1, 3, 0, 2, 4).reshape(height // side, width // side, lanes, -1)
