"""A survey of as much of a recording as takes a few seconds: for `inspect`, and before a fit."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcfit.analysis import waveforms
from hpcfit.analysis.beats import Beats, find_beats
from hpcfit.measurements.recording import ELECTROGRAMS, Recording
from hpcfit.preparation.screening.overview import block_means, coarse_copy
from hpcfit.recipes.options import Options
from hpcfit.recipes.survey import Survey, survey

SECONDS = 2.8  # of reading
VALUES = 2**23  # in the copy
FRAMES = (8, 2**13)
LEAST_SIDE = 32  # cells, below which frames are left out instead
BEAT_CELLS = 2**10
UNFIT = (*ELECTROGRAMS, "activation")


@dataclass(frozen=True)
class FirstLook:
    """A recording that is large is seen in an `excerpt`: its opening, binned."""

    whole: Recording
    options: Options

    @cached_property
    def _extent(self) -> tuple[int, int]:
        """How many frames, and by how much they are binned."""
        whole, (fewest, most) = self.whole, FRAMES
        frames = min(most, whole.frames_within(SECONDS))
        cells, axes = math.prod(whole.shape), len(whole.shape)
        # One that must be cut down anyway has also been slow to read.
        slowness = 4 if whole.at_hand else 2
        room = VALUES if whole.frames * cells <= VALUES else VALUES // slowness
        if not axes or whole.cloud or whole.points is not None or whole.offsets is not None:
            factor = 1
        else:
            needed = math.ceil((frames * cells / room) ** (1 / axes))
            factor = max(1, min(needed, min(whole.shape) // LEAST_SIDE))
        return min(frames, max(fewest, room * factor**axes // cells)), factor

    @property
    def is_whole(self) -> bool:
        return self._extent == (self.whole.frames, 1)

    @cached_property
    def excerpt(self) -> Recording:
        frames, factor = self._extent
        return coarse_copy(self.whole.crop(slice(frames)), factor)

    @cached_property
    def survey(self) -> Survey:
        """It is the fit's own if the excerpt is the whole."""
        options = self.options
        if not self.is_whole:
            binning = round((options.recording.bin or 1) / self._extent[1])
            changes = {
                "recording": {"bin": binning if binning > 1 else None},
                "fit": {"hold_back": 0},
                "tissue": {"refine": 1, "enlarge": False},
                "sources": {"pacing": options.sources.pacing and "auto"},
            }
            tables = {n: getattr(options, n).model_copy(update=x) for n, x in changes.items()}
            options = options.model_copy(update=tables)
        return survey(self.excerpt, options)

    def full_survey(self, cells: tuple[int, int] | None = None) -> Survey:
        """A movie that is too large to be tried for motion is not taken for a voltage instead."""
        options = self.options
        if self.is_whole and cells in (None, self.survey.cells):
            return self.survey
        if options.fourth_defaults and self.whole.is_sheet and self.survey.clean.is_motion:
            recording = options.recording.model_copy(update={"signal": "motion"})
            options = options.model_copy(update={"recording": recording})
        return survey(self.whole, options, cells)

    def warnings(self, found: Survey | None, doubts: Iterable[str]) -> list[str]:
        """All that a user is told: of the file, of the gaps that a survey `found`, and the rest."""
        gaps = found.gaps.describe(self.whole) if found else []
        return [*self.whole.warnings, *gaps, *doubts]

    @cached_property
    def block_traces(self) -> np.ndarray:
        """Of the excerpt as it was read, across its gaps."""
        return block_traces(self.survey.gaps.left_out(self.survey.pixels).read())

    @cached_property
    def unfit_signal(self) -> str | None:
        return unfit_signal(self.excerpt, self.options)

    @property
    def signal(self) -> str:
        """Calcium looks so much like a voltage that only the user can say that it is not."""
        given = self.options.recording.signal
        if self.unfit_signal or given != "auto":
            return self.unfit_signal or given
        return "motion" if self.survey.clean.is_motion else "voltage"

    @cached_property
    def beats(self) -> Beats:
        """In the survey's frames."""
        movie, scales = self.survey.clean.recording, self.survey.scales
        is_grid = not (movie.cloud or scales.sparse or len(movie.shape) > 2)
        v = movie.read()
        if not is_grid:
            v = waveforms.some_traces(v)
        elif movie.shape:
            width = math.ceil((math.prod(movie.shape) / BEAT_CELLS) ** (1 / len(movie.shape)))
            v = block_means(v, min(max(width, 1 + scales.noisy), *movie.shape))
        return find_beats(v, scales.duration / movie.dt, scales.rise / movie.dt, is_grid)

    def time_of(self, frames: np.ndarray) -> np.ndarray:
        """Of the survey's frames, on the recording's clock."""
        return self.survey.pixels.start + self.whole.dt * frames


def block_traces(v: np.ndarray) -> np.ndarray:
    """Of a few blocks, which average the noise."""
    blocks = block_means(v, max(1, min(v.shape[1:], default=1) // 6))
    return waveforms.without_gaps(waveforms.some_traces(blocks))


def unfit_signal(recording: Recording, options: Options) -> str | None:
    """The kind of signal, if it is one that no model here predicts."""
    given = options.recording.signal
    if given != "auto":
        return given if given in UNFIT else None
    frames = min(FRAMES[1], max(FRAMES[0], 2 * VALUES // math.prod(recording.shape)))
    traces = waveforms.some_traces(recording.read(slice(frames)))
    is_light = recording.is_sheet and not (traces < 0).any()
    return None if is_light else recording.signal or waveforms.electrogram_kind(traces)
