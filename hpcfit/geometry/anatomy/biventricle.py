"""An idealised pair of ventricles in millimetres: half-ellipsoids below a base at z = 0."""

import numpy as np

from hpcfit.geometry.anatomy.surface import Surface

LEFT_CAVITY = ((0, 0, 0), (21, 21, 58))  # centre, semi-axes
LEFT_WALL = ((0, 0, 0), (32, 32, 68))
RIGHT_CAVITY = ((10, 0, 0), (40, 27, 53))
RIGHT_WALL = ((10, 0, 0), (46, 32.5, 59))
VOXEL = 1.0


def biventricle() -> Surface:
    from skimage.measure import marching_cubes

    corner = np.array([-40.3, -36.3, -72.3])
    grid = corner + VOXEL * np.moveaxis(np.indices((101, 74, 76)), 0, -1)

    def outside(centre: tuple[float, ...], axes: tuple[float, ...]) -> np.ndarray:
        return (np.linalg.norm((grid - centre) / axes, axis=-1) - 1) * min(axes)

    left = np.maximum(outside(*LEFT_WALL), -outside(*LEFT_CAVITY))
    right = np.max([outside(*RIGHT_WALL), -outside(*RIGHT_CAVITY), -outside(*LEFT_CAVITY)], 0)
    level = np.maximum(np.minimum(left, np.maximum(right, -grid[..., 0])), grid[..., 2])
    vertices, triangles, *_ = marching_cubes(level, 0, spacing=(VOXEL,) * 3)
    return Surface(corner + vertices, triangles)
