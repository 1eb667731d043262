"""First guesses at hidden foci, from when their waves reach the observed particles.

Waves are taken to follow shortest paths at one speed, and faster along the fibres. That is crude,
but quick enough to try every particle as a focus.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from hpcfit.geometry.cloud import Cloud

WITNESSES, CANDIDATES = 160, 4000
ANISOTROPIES = (1.0, 2.2, 5.0)  # starts for the ratio of diffusion along to across fibres
RESTARTS, ROUNDS = 6, 3
MOST = 4  # foci; each more is a slower search, and fits noise sooner
WORTHWHILE = 1.25  # one more focus must shrink the misfit by this factor


@dataclass(frozen=True)
class Guess:
    sites: np.ndarray  # (focus, x y z onset)
    slowness: float  # across the fibres
    misfit: float
    anisotropy: float = 1.0


def locate_foci(cloud: Cloud, arrival: np.ndarray, count: int | None, seed: int) -> list[Guess]:
    """From random starts, the best first. `arrival` is NaN where no wave was seen to arrive."""
    rng = np.random.default_rng(seed)
    witnesses = _spread(np.flatnonzero(np.isfinite(arrival)), WITNESSES)
    candidates = _spread(np.arange(len(cloud)), CANDIDATES)
    ratios = ANISOTROPIES if cloud.fibre[:, cloud.axes].any() else ANISOTROPIES[:1]
    paths = [_paths(cloud, ratio, candidates, witnesses) for ratio in ratios]

    def attempts(foci: int) -> list[Guess]:
        place, times = cloud.position[candidates], arrival[witnesses].astype(np.float32)
        guesses = (
            dataclasses.replace(_settle(place, lengths, times, foci, rng), anisotropy=ratio)
            for ratio, lengths in zip(ratios, paths, strict=True)
            for _ in range(RESTARTS)
        )
        return sorted(guesses, key=lambda guess: guess.misfit)

    best = attempts(count or 1)
    for foci in range(2, 0 if count else MOST + 1):
        if WORTHWHILE * (more := attempts(foci))[0].misfit > best[0].misfit:
            break
        best = more
    return best


def another_focus(
    cloud: Cloud, guess: Guess, arrival: np.ndarray, modelled: np.ndarray
) -> np.ndarray:
    """The x, y, z and onset that best make up for where a model's waves come too late."""
    seen = np.flatnonzero(np.isfinite(arrival + modelled))
    lateness = modelled[seen] - arrival[seen]
    # A deep focus shows in one small patch, so half of the witnesses stand where the model is late.
    share = np.maximum(lateness, 0) ** 2 + 1e-30
    share = share / share.sum() + 1 / len(seen)
    drawn = np.searchsorted(np.cumsum(share), (np.arange(WITNESSES) + 0.5) * 2 / WITNESSES)
    chosen, times = np.unique(drawn, return_counts=True)
    witnesses, weights = seen[chosen], times / share[chosen]
    candidates = _spread(np.arange(len(cloud)), CANDIDATES)
    travel = np.float32(guess.slowness) * _paths(cloud, guess.anisotropy, candidates, witnesses)
    onsets, misses = _best_onsets(travel, arrival[witnesses], modelled[witnesses])
    best = (misses**2 @ weights).argmin()
    return np.append(cloud.position[candidates[best]], onsets[best])


def _spread(particles: np.ndarray, most: int) -> np.ndarray:
    """The cloud is in spatial order, so evenly spaced numbers are evenly spread particles."""
    return particles[np.linspace(0, len(particles) - 1, min(most, len(particles))).astype(int)]


def _paths(
    cloud: Cloud, anisotropy: float, candidates: np.ndarray, witnesses: np.ndarray
) -> np.ndarray:
    """As (candidate, witness), in lengths across the fibres."""
    from hpcfit.geometry import sph  # whose imports would slow the start of every fit

    pairs = sph.operator(cloud).pairs
    along = np.sum(pairs.offset * cloud.fibre[pairs.first][:, cloud.axes], 1) ** 2
    lengths = cloud.spacing * np.sqrt(pairs.distance**2 - along * (1 - 1 / anisotropy))
    graph = sparse.csr_array((lengths, (pairs.first, pairs.second)), (len(cloud),) * 2)
    found = dijkstra(graph, indices=witnesses)[:, candidates].T
    return np.ascontiguousarray(np.minimum(found, lengths.sum()), np.float32)


def _best_onsets(
    travel: np.ndarray, times: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each candidate's, beside waves that arrive at the `others` times, and what it misses."""
    # A focus fires as early as it can without reaching more than a few places too soon.
    onset = np.partition(times - travel, -len(times) // 10, axis=1)[:, -len(times) // 10]
    for _ in range(2):
        own = onset[:, None] + travel < others
        onset = onset + np.sum(own * (times - travel - onset[:, None]), 1) / (own.sum(1) + 0.1)
    return onset, np.minimum(onset[:, None] + travel, others) - times


def _settle(
    place: np.ndarray, paths: np.ndarray, times: np.ndarray, foci: int, rng: np.random.Generator
) -> Guess:
    """Moves each focus in turn to the particle that best explains what the others leave."""
    chosen = rng.integers(len(place), size=foci)
    slowness = np.ptp(times) / max(float(paths[chosen].min(0).max()), 1e-30)
    onsets = np.full(foci, times.max())
    for focus in np.tile(np.arange(foci), ROUNDS + 1):
        predicted = onsets[:, None] + slowness * paths[chosen]
        others = np.delete(predicted, focus, 0).min(0, initial=np.inf).astype(np.float32)
        onset, misses = _best_onsets(np.float32(slowness) * paths, times, others)
        chosen[focus] = np.einsum("cw,cw->c", misses, misses).argmin()
        onsets[focus] = onset[chosen[focus]]

        first = (onsets[:, None] + slowness * paths[chosen]).argmin(0)
        design = np.column_stack([np.eye(foci)[first], paths[chosen[first], np.arange(len(times))]])
        left = times - design @ np.append(onsets, slowness)
        change = np.linalg.lstsq(design, left)[0]
        if slowness + change[-1] > slowness / 3:
            onsets, slowness = onsets + change[:-1], slowness + change[-1]
    misses = (onsets[:, None] + slowness * paths[chosen]).min(0) - times
    sites = np.column_stack([place[chosen], onsets])[np.argsort(place[chosen, 0])]
    return Guess(sites, float(slowness), float(np.sqrt(np.mean(misses**2))))
