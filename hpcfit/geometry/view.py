"""Where a geometry's cells lie, on the host."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from hpcfit.geometry.cloud import Cloud

Region = tuple[slice, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldOfView:
    """A grid in space, or the particles of a `cloud` along one axis.

    `origin` is the first cell, and `mask` is False where there is no tissue. `offsets`, (axis,
    *space), lead from each cell to the point measured beside it. Coordinates always ascend, and
    `descending` lists the axes that the input file stores the other way, counted from the last.
    Where that file's order is not z, y, x, `stored_axes` gives each axis's place in it.
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    mask: np.ndarray | None = None
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    cloud: Cloud | None = None
    offsets: np.ndarray | None = None
    descending: tuple[int, ...] = ()
    stored_axes: tuple[int, ...] = ()

    @staticmethod
    def of_cloud(cloud: Cloud) -> "FieldOfView":
        return FieldOfView(
            shape=(len(cloud),), spacing=(cloud.spacing,), origin=(0.0,), cloud=cloud
        )

    @property
    def is_sheet(self) -> bool:
        return len(self.shape) == 2

    @property
    def everywhere(self) -> Region:
        return tuple(slice(0, n) for n in self.shape)

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        axes = zip("zyx"[3 - len(self.shape) :], self.origin, self.spacing, self.shape, strict=True)
        return {name: first + h * np.arange(n) for name, first, h, n in axes}

    def positions(self, region: Region) -> tuple[np.ndarray, ...]:
        """Of these cells, as arrays that broadcast: z, y, x on a grid, and x, y, z on particles."""
        if self.cloud:
            return tuple(self.cloud.position[region].T)
        return np.ix_(*(x[part] for x, part in zip(self.coordinates.values(), region, strict=True)))

    def only(self, tissue: np.ndarray) -> "FieldOfView":
        """A grid masks its other cells, and particles lose theirs."""
        if np.all(tissue == (True if self.mask is None else self.mask)):
            return self
        if self.cloud:
            return FieldOfView.of_cloud(self.cloud.subset(np.flatnonzero(tissue)))
        return dataclasses.replace(self, mask=tissue)

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in np.argsort(self.stored_axes)) or self.shape

    def from_stored(self, frame: np.ndarray) -> np.ndarray:
        """Of a picture that lies as a frame of the input file does."""
        return np.flip(frame.transpose(self.stored_axes or range(frame.ndim)), self.descending)

    def as_stored(self, values: np.ndarray) -> np.ndarray:
        """For a file: NaN where there is no tissue, and each axis running as in the input file."""
        if self.cloud:
            return self.cloud.in_file_order(values)
        inside = values if self.mask is None else np.where(self.mask, values, np.nan)
        return np.flip(inside, self.descending)
