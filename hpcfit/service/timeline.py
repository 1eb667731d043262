"""When and where a scenario acts on a tissue. It needs no JAX, so a login node can check it."""

import math
from dataclasses import dataclass

import numpy as np

from hpcfit.errors import InputError
from hpcfit.geometry.view import FieldOfView
from hpcfit.recipes.options import StimulusSettings
from hpcfit.recipes.sites import cells_of, check_sites
from hpcfit.service.jobs.scenario import MAX_FRAMES, Lesion, Scenario


@dataclass(frozen=True)
class Timeline:
    """`begin` is the time of the last fitted frame, from which the `frames` are counted."""

    scenario: Scenario
    view: FieldOfView
    begin: float
    dt: float
    frames: int

    @property
    def end(self) -> float:
        return self.begin + self.frames * self.dt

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
        return math.ceil(np.clip(wait / self.dt - 1e-6, 0, MAX_FRAMES))

    def tissue(self, frame: int) -> np.ndarray:
        """The cells that conduct from this frame to the next."""
        view = self.view
        tissue = np.ones(view.shape, bool) if view.mask is None else view.mask
        for lesion in self.scenario.lesion:
            if self.first_frame(lesion) <= frame:
                tissue = tissue & ~cells_of(lesion, view, view.everywhere)
        return tissue
