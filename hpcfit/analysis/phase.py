"""Phase, its singularities, and their tracks."""

import math
from dataclasses import dataclass, field

import numpy as np

from hpcfit.analysis.rotors import windings

CENTRE = 0.4


def phase_movie(v: np.ndarray, delay: int) -> np.ndarray:
    """The angle of v against its value `delay` frames before. It grows through each beat."""
    phase = np.full(v.shape, np.nan, np.float32)
    phase[delay:] = np.arctan2(v[:-delay] - CENTRE, v[delay:] - CENTRE)
    return phase


@dataclass
class Track:
    """`sense` is 1 for a wave that turns from x towards y: clockwise, in an image."""

    sense: int
    frames: list[int] = field(default_factory=list)
    cells: list[np.ndarray] = field(default_factory=list)  # y, x


def singularity_tracks(phase: np.ndarray, reach: float, patience: int = 2) -> list[Track]:
    """The longest first. A core moves at most `reach` cells a frame, and may briefly be lost."""
    tracks: list[Track] = []
    alive: list[Track] = []
    for frame, image in enumerate(phase):
        turns = windings(image)
        alive = [track for track in alive if frame - track.frames[-1] <= patience]
        free = list(alive)
        for cell in np.argwhere(turns)[:200]:
            sense = -int(np.sign(turns[tuple(cell)]))
            gaps = [
                math.dist(t.cells[-1], cell + 0.5) if t.sense == sense else np.inf for t in free
            ]
            if min(gaps, default=np.inf) <= reach:
                track = free.pop(int(np.argmin(gaps)))
            else:
                track = Track(sense)
                tracks.append(track)
                alive.append(track)
            track.frames.append(frame)
            track.cells.append(cell + 0.5)
    return sorted(tracks, key=lambda track: -len(track.frames))


def rotation_period(v: np.ndarray) -> float:
    """In frames: the median time between a cell's upstrokes, or NaN if none has two."""
    from hpcfit.analysis.activation import activations

    latest = activations(v)[1]
    intervals = np.diff(latest, axis=0)
    intervals = intervals[intervals > 0]
    return float(np.median(intervals)) if intervals.size else np.nan
