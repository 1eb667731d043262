"""The waves of an estimate's own run: a field z, and a table of the state for each z."""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # which loads its parts on first use

from hpcfit.inference import harmonics
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.problem import Problem
from hpcfit.inference.replay import replay

MOMENTS = (0.3, 0.5, 0.7)  # in cycles after the first state, whose roughness has gone by then
RESTING = 0.05  # of the greatest swing in v
FAINT = 0.25  # of the tallest wave
MOST_CELLS = 20_000  # that fill the table


def frames_needed(period: float) -> int:
    return round(MOMENTS[-1] * period) + harmonics.frames_of(period)


@dataclass(frozen=True)
class OwnWaves:
    """`z` is that of the anchor, and `settled` a later one. Both are 0 where there is no tissue."""

    z: np.ndarray
    settled: np.ndarray
    table: np.ndarray

    @property
    def reach(self) -> np.ndarray:
        """The cells that they pass through."""
        heights = np.abs(self.settled)
        return heights >= FAINT * heights.max()

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate, period: float) -> "OwnWaves":
        layout, mask = problem.layout, problem.experiment.data.recording.mask
        tissue = np.ones(layout.shape, bool) if mask is None else mask
        cells = np.flatnonzero(tissue)
        cells = np.random.default_rng(0).choice(cells, min(len(cells), MOST_CELLS), replace=False)
        frames = range(estimate.anchor, estimate.anchor + frames_needed(period))
        voltages: list[np.ndarray] = []
        sampled = []
        for stretch in replay(problem, estimate, frames, estimate.state, free=False):
            fields = [layout.gather(x)[0, min(1, len(voltages)) :] for x in stretch.frames]
            voltages.append(np.where(tissue, fields[0], math.nan))
            sampled.append([x.reshape(len(x), -1)[:, cells] for x in fields])
        v, states = np.concatenate(voltages), np.nan_to_num(np.concatenate(sampled, 1))
        moments = [round(share * period) for share in MOMENTS]
        first, *later = (
            np.nan_to_num(harmonics.first_harmonic(v[n:], period)) for n in (0, *moments)
        )
        # Resting tissue has the z of a rotor's core, and would put its state there.
        swings = np.ptp(states[0], axis=0)
        moves = swings >= RESTING * swings.max()
        table = harmonics.state_table(
            np.ravel([z.ravel()[cells[moves]] for z in later]),
            states[:, moments][..., moves].reshape(len(states), -1),
        )
        # Blurred, so that it has useful slopes.
        return cls(first, later[-1], scipy.ndimage.gaussian_filter(table, (0, 1, 1)))
