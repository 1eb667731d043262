"""Coarse copies of a movie, made in one quick pass."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcfit.measurements.recording import Recording

VALUES_A_READ = 2**21  # they stay in the processor's cache
SAMPLED = 4  # pixels to a block's side; more would average little more noise
BLOCKS, PIXELS = 16, 32  # to a side
MOST_VALUES = 2**21


@dataclass(frozen=True)
class Overview:
    """`blocks` is (time, block), and NaN in a gap. `changes` says how far each frame has moved."""

    blocks: np.ndarray
    changes: np.ndarray

    @classmethod
    def of(cls, sheet: Recording) -> "Overview":
        side = min(BLOCKS, max(4, math.isqrt(MOST_VALUES // sheet.frames)))
        factor = max(1, min(round(math.sqrt(math.prod(sheet.shape)) / side), *sheet.shape))
        blocks, changes, last = [], [], None
        for v, width in _windows(sheet, factor):
            blocks.append(block_means(v, width).reshape(len(v), -1))
            step = -(-max(v.shape[1:]) // PIXELS)
            pixels = np.hstack([v[:, ::step, ::step].reshape(len(v), -1), blocks[-1]])
            moves = np.abs(
                np.diff(pixels, axis=0, prepend=pixels[:1] * np.nan if last is None else last)
            )
            known = np.isfinite(moves)
            changes.append(
                np.sum(moves, 1, where=known) / np.where(known.any(1), known.sum(1), np.nan)
            )
            last = pixels[-1:]
        means = np.concatenate(blocks)
        return cls(means[:, np.isfinite(means).any(0)], np.concatenate(changes))


def coarse_copy(recording: Recording, factor: int) -> Recording:
    """In memory, and binned. Pixels that fill no bin are left out."""
    values = np.concatenate([block_means(v, width) for v, width in _windows(recording, factor)])
    copy = dataclasses.replace(recording, source=lambda t, region: values[(t, *region)])
    if factor == 1:
        return copy
    stride, width = _sampling(factor)
    corners = zip(recording.origin, recording.spacing, strict=True)
    mask = recording.mask
    if mask is not None:
        mask = block_means(mask[(None, *_strided(recording, factor))] * np.float32(1), width)[0] > 0
    return dataclasses.replace(
        copy,
        shape=values.shape[1:],
        spacing=tuple(h * stride * width for h in recording.spacing),
        origin=tuple(x + h * stride * (width - 1) / 2 for x, h in corners),
        mask=mask,
        offsets=None,
    )


def block_means(v: np.ndarray, width: int) -> np.ndarray:
    """Of (time, *space). NaN has no weight."""
    if width == 1:
        return v
    sums = _block_sums(v, width)
    if np.isfinite(sums).all():
        return sums / np.float32(width ** (v.ndim - 1))
    known = np.isfinite(v)
    counts = _block_sums(known.astype(np.float32), width)
    return _block_sums(np.where(known, v, 0), width) / np.where(counts, counts, np.float32(np.nan))


def _block_sums(v: np.ndarray, width: int) -> np.ndarray:
    for axis in range(1, v.ndim):
        end, before = v.shape[axis] // width * width, [slice(None)] * axis
        with np.errstate(all="ignore"):
            v = np.sum([v[(*before, slice(first, end, width))] for first in range(width)], 0)
    return v


def _sampling(factor: int) -> tuple[int, int]:
    """The stride between the pixels that are read, and how many of those make a block's side."""
    stride = max(1, factor // SAMPLED)
    return stride, factor // stride


def _strided(recording: Recording, factor: int) -> tuple[slice, ...]:
    return tuple(slice(0, n, _sampling(factor)[0]) for n in recording.shape)


def _windows(recording: Recording, factor: int) -> Iterator[tuple[np.ndarray, int]]:
    region, (stride, width) = _strided(recording, factor), _sampling(factor)
    length = max(1, recording.run_length, VALUES_A_READ * stride // math.prod(recording.shape))
    for first in range(0, recording.frames, length):
        yield recording.read(slice(first, first + length), region), width
