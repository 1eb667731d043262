"""When and where a scenario acts on a tissue. It needs no JAX, so a login node can check it."""

import math
from dataclasses import dataclass

import numpy as np

from hpcfit.errors import InputError
from hpcfit.geometry.view import FieldOfView
from hpcfit.measurements.recording import Recording
from hpcfit.recipes.options import StimulusSettings
from hpcfit.recipes.sites import cells_of, check_sites
from hpcfit.service.jobs.scenario import MAX_FRAMES, Lesion, Scenario


@dataclass(frozen=True)
class Timeline:
    """`view` is the simulated tissue. The `frames` are counted from the last one of `pixels`."""

    scenario: Scenario
    view: FieldOfView
    pixels: Recording
    frames: int

    @property
    def begin(self) -> float:
        return self.pixels.last_time

    @property
    def end(self) -> float:
        return self.begin + self.frames * self.pixels.dt

    @property
    def stimuli(self) -> list[StimulusSettings]:
        """The scenario's own, each with a start."""
        at_once = {"start": self.begin}
        return [
            each if "start" in each.model_fields_set else each.model_copy(update=at_once)
            for each in self.scenario.stimulus or ()
        ]

    def check(self) -> None:
        given = self.stimuli
        check_sites("stimulus", given, self.view)
        check_sites("lesion", self.scenario.lesion, self.view)
        if given and not any(each.acts_between(self.begin, self.end) for each in given):
            raise InputError(
                f"no stimulus falls within the forecast, from {self.begin:g} to {self.end:g} on "
                "the recording's clock"
            )
        if not self.tissue(self.frames - 1).any():
            raise InputError("its lesions leave no tissue")

    def first_frame(self, lesion: Lesion) -> int:
        wait = 0 if lesion.start is None else lesion.start - self.begin
        return math.ceil(np.clip(wait / self.pixels.dt - 1e-6, 0, MAX_FRAMES))

    def tissue(self, frame: int) -> np.ndarray:
        """The cells that conduct from this frame to the next."""
        view = self.view
        tissue = np.ones(view.shape, bool) if view.mask is None else view.mask
        for lesion in self.scenario.lesion:
            if self.first_frame(lesion) <= frame:
                tissue = tissue & ~cells_of(self._to_the_edge(lesion), view, view.everywhere)
        return tissue

    def _to_the_edge(self, lesion: Lesion) -> Lesion:
        """Finer cells and margins lie beyond the outermost pixels, and would let waves by."""
        if not lesion.box or self.view.cloud:
            return lesion
        box, slack = [], 1e-4 * min(self.pixels.spacing)
        for (low, high), x in zip(lesion.box, self.pixels.coordinates.values(), strict=True):
            has_first, has_last = (low - slack <= end <= high + slack for end in x[[0, -1]])
            box.append((-math.inf if has_first else low, math.inf if has_last else high))
        return lesion.model_copy(update={"box": tuple(box)})
