"""A map of the diffusion, from what the filter's errors say of it at each pixel.

The filter forgets a wave's past within a few pixels. So the derivative of a pixel's prediction in
D is nearly that in the local D, and one probe gives a Gauss-Newton step for every pixel. The map m
of logarithms then minimises

    sum(w (m - asked)^2) / 2 + edge x sum(|grad m|),

where `asked` is each pixel's own answer and w its information. This total variation keeps even
tissue even, and lets a scar have an edge.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

REWEIGHTINGS = 12
BLURRED = 3  # pixels
PATCH = 50  # pixels
TRUSTED = 0.2
ROUNDING = 0.004  # a slope a pixel below which the total variation is a sum of squares


@dataclass(frozen=True, kw_only=True)
class MapSettings:
    """
    Args:
        width: Pixels over which the evidence is pooled, as far as the filter remembers.
        edge: The price of an edge, in the typical pixel's information.
        shrinkage: The share of a departure from the typical pixel that this price takes away.
        longest: The largest change in one pass.
        limits: Of the map.
        slow: Where it is lower all round a patch that shows no wave, that patch is dead tissue.
            Otherwise something only hides it.
    """

    width: float
    edge: float
    shrinkage: float
    longest: float
    limits: tuple[float, float]
    slow: float


@dataclass
class Conduction:
    """The logarithm of each pixel's factor on D, its standard error, and the `dead` pixels."""

    logs: np.ndarray
    errors: np.ndarray
    dead: np.ndarray

    @classmethod
    def even(cls, shape: tuple[int, ...]) -> "Conduction":
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(shape, bool))

    @property
    def trust(self) -> np.ndarray:
        """Each pixel's weight for the kinetics, which would make up for the errors of a scar."""
        return 1 / (1 + (self.logs / TRUSTED) ** 2)

    @property
    def contrast(self) -> float:
        """How far the slowest PATCH of pixels lies below the typical one."""
        return float(np.median(self.logs) - np.sort(self.logs, None)[:PATCH][-1])

    def factors(self, on_cells: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """On the cells to which that function takes a picture."""
        # A little more than the patch, as its outermost cells still meet live ones.
        is_alive = on_cells(self.dead.astype(np.float32)) < 0.25
        return np.exp(on_cells(self.logs), dtype=np.float32) * is_alive


def next_map(
    settings: MapSettings,
    earlier: Conduction,
    pull: np.ndarray,
    information: np.ndarray,
    gain: np.ndarray,
) -> Conduction:
    """`pull` is J e and `information` is J^2, summed over a pass, for each pixel's own J.

    The `gain` is NaN where a pixel shows no wave.
    """
    logs = earlier.logs
    pull, information = (ndimage.gaussian_filter(x, settings.width) for x in (pull, information))
    typical = np.median(information[information > 0])
    change = np.clip(pull / (information + 0.01 * typical), -settings.longest, settings.longest)
    weight = np.minimum(information / typical, 1) + 1e-6
    found = np.clip(_denoised(logs + change, weight, settings.edge), *settings.limits)
    area = 4 * np.pi * settings.width**2
    noise = 1 / np.sqrt(area * information + 1)
    left = ndimage.gaussian_filter((logs + change - found) ** 2, settings.width)
    shrunk = settings.shrinkage * (found - np.median(found))
    errors = np.sqrt(noise**2 + left + (found - logs) ** 2 + shrunk**2)
    return Conduction(found, errors, _dead(settings, found - np.median(found), gain, earlier.dead))


def _dead(
    settings: MapSettings, logs: np.ndarray, gain: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """A lens blurs a patch's edge, which lies where the gain is half of that beside it."""
    patches, count = ndimage.label(ndimage.binary_opening(np.isnan(gain)))
    dead, size = known.copy(), np.nan_to_num(np.abs(gain))
    for patch in (patches == number for number in range(1, count + 1)):
        near = ndimage.binary_dilation(patch, iterations=BLURRED)
        around = ndimage.binary_dilation(near, iterations=BLURRED) & ~near & (size > 0)
        if around.any() and np.median(logs[around]) < settings.slow and not known[patch].any():
            dead |= near & (size < np.median(size[around]) / 2)
    return dead


def _denoised(asked: np.ndarray, weight: np.ndarray, edge: float) -> np.ndarray:
    """By iteratively reweighted least squares."""
    from scipy.sparse.linalg import cg

    rows, columns = asked.shape
    along = [
        sparse.kron(_differences(rows), sparse.eye(columns), "csr"),
        sparse.kron(sparse.eye(rows), _differences(columns), "csr"),
    ]
    found, data = asked.ravel(), sparse.diags(weight.ravel())
    for _ in range(REWEIGHTINGS):
        slopes = np.sqrt(sum((each @ found) ** 2 for each in along) + ROUNDING**2)
        matrix = sum((each.T @ sparse.diags(edge / slopes) @ each for each in along), data)
        scaling = sparse.diags(1 / matrix.diagonal())
        found = cg(matrix, data @ asked.ravel(), found, rtol=1e-4, maxiter=300, M=scaling)[0]
    return found.reshape(asked.shape)


def _differences(count: int) -> sparse.dia_matrix:
    """To the next one; the last has none."""
    return sparse.diags([np.append(-np.ones(count - 1), 0), np.ones(count - 1)], [0, 1])
