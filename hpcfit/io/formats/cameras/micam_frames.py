"""MiCAM's frames are differences from a background. Only their values tell how they are laid out.

Stored frames are int16, and backgrounds are counts.
"""

from collections.abc import Callable

import numpy as np

WRAP = 2**16
LOWEST = -(2**12)  # noise takes a count a little below 0; one further down has wrapped around
SAMPLES = 24


def as_counts(frame: np.ndarray) -> np.ndarray:
    """Unsigned, unless the only high values are small negative ones."""
    counts = frame.view("<u2").astype(np.float32)
    is_bright = ((counts >= WRAP // 4) & (counts < WRAP + LOWEST)).any()
    return counts if is_bright else frame.astype(np.float32)


def restored(
    differences: np.ndarray, background: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """A difference from a dark background, or of a dark frame, may have overflowed its 16 bits."""
    counts = np.add(differences, background, out=out)
    if counts.min(initial=0) < LOWEST or counts.max(initial=0) >= WRAP:
        counts[counts < LOWEST] += WRAP
        counts[counts >= WRAP] -= WRAP
    return counts


def repeats(frame: np.ndarray, background: np.ndarray) -> bool:
    return bool(np.abs(as_counts(frame) - background).mean() <= 0.2 * background.mean())


def is_a_picture(frame: np.ndarray, later: np.ndarray, background: np.ndarray) -> bool:
    """Rather than a difference, like the `later` frames. It may be another camera's picture."""
    if repeats(frame, background):
        return True
    if not len(later):
        return False
    light = background.mean()
    added = restored(frame, background).mean() - light
    # A flash adds a faint copy of the background.
    least = (0.75 if likeness(frame, background) > 0.8 else 0.2) * light
    return bool(added > max(least, 4 * np.median(np.abs(later, dtype=float).mean(axis=(1, 2)))))


def alternation(read: Callable[[range], np.ndarray], count: int) -> float:
    """How much more a frame differs from the next than from the next but one: 1 in mere noise."""
    near = far = 1e-9
    for first in np.unique(np.linspace(2, count - 3, SAMPLES * (count >= 5), dtype=int)):
        a, b, c = read(range(first, first + 3)).astype(np.float32)
        near += min(np.abs(a - b).mean(), np.abs(b - c).mean())
        far += np.abs(a - c).mean()
    return near / far


def is_mirrored(picture: np.ndarray, other: np.ndarray) -> bool:
    """Left to right. A symmetric scene is not."""
    mirrored = likeness(picture[:, ::-1], other)
    return mirrored > 0.8 and 1 - likeness(picture, other) > 2 * (1 - mirrored) + 0.02


def likeness(a: np.ndarray, b: np.ndarray) -> float:
    a, b = (x - x.mean(dtype=float) for x in (a, b))
    return float((a * b).sum() / (np.sqrt((a * a).sum() * (b * b).sum()) or 1))
