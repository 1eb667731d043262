"""A closed triangle mesh."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

WELD = 1e-6  # of the mesh's size


@dataclass(frozen=True, eq=False)
class Surface:
    """`labels`, if any, has one value a triangle. Triangles may face either way."""

    vertices: np.ndarray
    triangles: np.ndarray
    labels: np.ndarray | None = None

    def welded(self) -> "Surface":
        """With coincident vertices joined, and without flat or repeated triangles."""
        from scipy.spatial import KDTree

        points, index = np.unique(self.vertices, axis=0, return_inverse=True)
        close = KDTree(points).query_pairs(WELD * self.size, output_type="ndarray")
        group = components(len(points), close)
        first = np.unique(group, return_index=True)[1]
        triangles = group[index.ravel()][self.triangles]
        kept = np.sort(np.unique(np.sort(triangles, 1), axis=0, return_index=True)[1])
        kept = kept[(triangles[kept] != np.roll(triangles[kept], 1, 1)).all(1)]
        labels = None if self.labels is None else self.labels[kept]
        return Surface(points[first], triangles[kept], labels)

    @property
    def size(self) -> float:
        return float(np.linalg.norm(np.ptp(self.vertices, axis=0)))

    @functools.cached_property
    def corners(self) -> np.ndarray:
        return self.vertices[self.triangles]

    @functools.cached_property
    def centres(self) -> np.ndarray:
        return self.corners.mean(1)

    @functools.cached_property
    def _cross(self) -> np.ndarray:
        return np.cross(*(self.corners[:, 1:] - self.corners[:, :1]).swapaxes(0, 1))

    @functools.cached_property
    def areas(self) -> np.ndarray:
        return np.linalg.norm(self._cross, axis=1) / 2

    @functools.cached_property
    def normals(self) -> np.ndarray:
        return self._cross / np.maximum(2 * self.areas, 1e-300)[:, None]

    @functools.cached_property
    def _edges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each distinct edge, which one each triangle's sides are, and how often it is used."""
        sides = np.sort(self.triangles[:, [[0, 1], [1, 2], [2, 0]]], 2).reshape(-1, 2)
        return np.unique(sides, axis=0, return_inverse=True, return_counts=True)

    @functools.cached_property
    def touching(self) -> np.ndarray:
        """Pairs of triangles that share an edge."""
        edge = self._edges[1].ravel()
        order = np.argsort(edge, kind="stable")
        same = edge[order][1:] == edge[order][:-1]
        return np.stack([order[:-1][same], order[1:][same]], 1) // 3

    def patches(self, kind: np.ndarray) -> np.ndarray:
        """Numbers the connected sets of triangles of one kind."""
        alike = kind[self.touching[:, 0]] == kind[self.touching[:, 1]]
        return components(len(kind), self.touching[alike])

    @property
    def rims(self) -> np.ndarray:
        """The edges at which it is open, as pairs of vertices."""
        edges, _, uses = self._edges
        return edges[uses % 2 == 1]

    def samples(self, gap: float) -> tuple[np.ndarray, np.ndarray]:
        """Points about this far apart, and the triangle of each."""
        counts = np.ceil(self.areas / gap**2).astype(int)
        owners = np.repeat(np.arange(len(counts)), counts)
        shares = np.random.default_rng(0).dirichlet(np.ones(3), len(owners))
        return np.einsum("pc,pcx->px", shares, self.corners[owners]), owners


def components(count: int, links: np.ndarray) -> np.ndarray:
    graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), (count, count))
    return connected_components(graph, directed=False)[1]
