"""How the waves inside a deep wall are found by their phases, with the numbers and reasons."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.hidden_rotors import HiddenRotors
from hpcfit.inference.nudging import Nudging
from hpcfit.inference.problem import Problem
from hpcfit.inference.replay import move_anchor
from hpcfit.inference.stage import Stage
from hpcfit.inference.stages.phase_fit import PhaseFit
from hpcfit.inference.stages.proposing import Proposing
from hpcfit.inference.window import Window
from hpcfit.preparation.scales import Activity, depths_of
from hpcfit.recipes.wall import FAR_OFF, RESTARTS, Wall

# In cycles.
FITTED = 2.0  # the second shows whether the waves of the first have a source
SMOOTHED = 0.25  # after which a run has lost the roughness of the table
APPROACH = 1.0  # from the first fit to the last

GAIN = 0.3  # of the nudging: it holds the surface's rotors, and leaves the inside to the model
OUTLIERS = 0.1  # in v
PARAMETER_RATE = 0.1
FINEST = 1 / 13  # of the excited band
LOST = 0.02  # a mean squared error: right waves leave a tenth of it, and unrelated ones twice it
DEEP = 0.4  # wavelengths. Short windows reach through less, and bias the slow parameters less
ALIVE = 0.85  # the share of the inside that waves reach; the cores do not count
ROTORS, RESTARTED_ROTORS, FINALISTS = 6, 3, 4


@dataclass(frozen=True)
class WallPhases:
    wall: Wall

    def stages(self) -> list[Stage[Any]]:
        """Each begins with a new table of states, from a run that is nearer to the data."""
        wall = self.wall
        last = max(wall.first, wall.long_start - round(SMOOTHED * self.wall.period))
        early = max(wall.first, last - round(APPROACH * self.wall.period))
        later = self._frames((early + last) // 2)
        latest = range(last, wall.end + 1)
        stages: list[Stage[Any]] = [
            self._fit("fit the early phases", self._frames(early)),
            self._fit("fit the later phases", later),
            self._contest("try hidden rotors", later, draw=0),
            self._fit("fit the best trial", later),
            self._fit("fit the last phases", latest),
        ]
        if wall.setup.inputs.options.ninth_defaults:  # a rotor that was nearly right has strayed
            stages += [
                self._contest("try hidden rotors again", self._frames(last), draw=RESTARTS + 1),
                self._fit("fit the last phases again", latest),
            ]
        return [self.if_a_rotor_can_hide(stage) for stage in stages]

    def if_a_rotor_can_hide(self, stage: Stage[Any]) -> Stage[Any]:
        def is_deep(estimate: Estimate) -> bool:
            return self._rotors(ROTORS, 0).depth_in_wavelengths(estimate) > DEEP

        return dataclasses.replace(stage, fallback="hidden rotors", is_wanted=is_deep)

    def have_failed(self, estimate: Estimate) -> bool:
        noise = self.wall.setup.inputs.survey.scales.noise
        return estimate.loss is not None and estimate.loss > LOST + noise**2

    def is_a_fair_restart(self, restart: Estimate) -> bool:
        """One whose rotor has died would agree with any resting tissue."""
        return not self.have_failed(restart) and self._rotors(0, 0).share_in_waves(restart) > ALIVE

    def prepare_restart(self, estimate: Estimate, _: int) -> None:
        move_anchor(self.wall.setup.whole(estimate), estimate, self._restart_frames.start)

    def restart(self, number: int) -> list[Stage[Any]]:
        """From rotors that know nothing of the estimate's own inside."""
        return [
            self._trials(
                "trials", self._restart_frames, self._rotors(RESTARTED_ROTORS, 1 + number)
            ),
            self._fit("the best trial", self._restart_frames, parameter_rate=0),
        ]

    @property
    def restart_window(self) -> Window:
        return self.wall.state_window(
            self._restart_frames.start + round(SMOOTHED * self.wall.period)
        )

    @property
    def _restart_frames(self) -> range:
        return self._frames(
            max(self.wall.long_start, self.wall.end - round(FITTED * self.wall.period))
        )

    @functools.cached_property
    def _depths(self) -> np.ndarray:
        recording = self.wall.setup.inputs.recording
        return depths_of(recording, Activity.of(recording).seen)

    def _frames(self, start: int) -> range:
        return range(start, min(start + round(FITTED * self.wall.period), self.wall.end) + 1)

    def _gently_nudged(self, estimate: Estimate) -> Problem:
        problem, nudging = self.wall.setup.whole(estimate), Nudging(np.int32(1), gain=GAIN)
        return problem.of(
            dataclasses.replace(problem.experiment, nudging=nudging, outliers=OUTLIERS)
        )

    def _rotors(self, count: int, draw: int) -> HiddenRotors:
        seed = self.wall.setup.inputs.options.seed * (RESTARTS + 1) + draw
        return HiddenRotors(self._gently_nudged, self._depths, self.wall.period, count, seed)

    def _contest(self, name: str, frames: range, draw: int) -> Proposing:
        """The fit's own state has had far more iterations, and can beat a right rotor's first."""

        def own_state_and_rotors(estimate: Estimate) -> np.ndarray:
            assert estimate.state is not None
            own = self._gently_nudged(estimate).layout.gather(estimate.state)
            return np.concatenate([own, self._rotors(ROTORS, draw)(estimate)])

        finalists = FINALISTS * self.wall.setup.inputs.options.ninth_defaults
        trials = self._trials(name, frames, own_state_and_rotors)
        return dataclasses.replace(trials, finalists=finalists, again=self._fit("trial", frames))

    def _trials(
        self, name: str, frames: range, propose: Callable[[Estimate], np.ndarray]
    ) -> Proposing:
        """All are fitted, as a run from a proposal says little of where its fit will end."""
        return Proposing(
            name=name,
            cost=3,
            propose=propose,
            ranked=frames,
            most=ROTORS + 1,
            refine=self._fit("trial", frames, share=1 / 3, parameter_rate=0),
            judge=_loss,
        )

    def _fit(
        self, name: str, frames: range, share: float = 1 / 2, parameter_rate: float = PARAMETER_RATE
    ) -> PhaseFit:
        inputs = self.wall.setup.inputs
        band = inputs.survey.scales.wavelength / min(inputs.recording.spacing)
        return PhaseFit(
            name=name,
            cost=1,
            problem_of=self._gently_nudged,
            frames=frames,
            period=self.wall.period,
            width=max(1.0, round(FINEST * band, 1)),
            iterations=math.ceil(share * inputs.options.fit.refine_iterations),
            parameter_rate=parameter_rate,
            resolution=FAR_OFF,
        )


def _loss(estimate: Estimate) -> float:
    return math.inf if estimate.loss is None else estimate.loss
