"""How a heart's foci are counted, with the numbers and their reasons."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpcfit.forcing.foci import site_names
from hpcfit.inference.descent import Descent
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.space import ParameterSpace
from hpcfit.inference.stages.counting import Counting
from hpcfit.preparation.foci import another_focus
from hpcfit.recipes.setup import Setup
from hpcfit.recipes.sources import HiddenFoci
from hpcfit.recipes.tuning import arrival_settings

DIFFUSION_LEEWAY = 3.0  # around the guess, whose speeds are within about a third


def counting(setup: Setup, foci: HiddenFoci) -> Counting:
    return Counting(
        name="count the foci",
        cost=0.5,
        sites_of=functools.partial(Sites, setup, foci),
        counts=foci.counts,
        margin=1.4,  # a spurious one takes up less of what the rough kinetics leave
        negligible=3e-5,  # of the arrivals' variance: about a thousandth of their span, as an RMS
        hopeless=3.0,  # near its end, a descent gains about what it promises
        most_changes=8,
    )


@dataclass(frozen=True)
class Sites:
    """The foci of one member, and of points like its own."""

    setup: Setup
    foci: HiddenFoci
    estimate: Estimate
    member: int

    def firing(self, point: np.ndarray) -> list[int]:
        return self.foci.firing(self._space.params(point))

    def overlaps(self, point: np.ndarray) -> int:
        params = self._space.params(point)
        centres = ([params[name] for name in site_names(n)[:3]] for n in self.firing(point))
        pairs = itertools.combinations(centres, 2)
        return sum(math.dist(*pair) < 2 * params["site_radius"] for pair in pairs)

    def without(self, point: np.ndarray, site: int) -> np.ndarray:
        return self._with(point, {site_names(site)[-1]: self.foci.never})

    def with_another(self, point: np.ndarray) -> np.ndarray:
        arrivals, recording = self.foci.arrivals, self.setup.inputs.recording
        assert arrivals and recording.cloud
        descent = self.descent(point)
        modelled = arrivals.modelled_at(descent.problem, point[:-1], descent.steps_for(point))
        times = (recording.dt * frames for frames in (arrivals.recorded, modelled))
        *centre, onset = another_focus(recording.cloud, self.foci.guesses[0], *times)
        number = min(set(range(self.foci.room)) - set(self.firing(point)))
        site = *centre, min(onset, self.foci.latest)
        return self._with(point, dict(zip(site_names(number), site, strict=True)))

    def descent(self, point: np.ndarray) -> Descent:
        """The diffusion is bounded, or an absurd anisotropy would stand in for a missing focus."""
        guess = self._space.params(self.estimate.members.logs[self.member])
        limits = {
            "D": (guess["D"] / DIFFUSION_LEEWAY, guess["D"] * DIFFUSION_LEEWAY),
            "D_ani": (0, (guess["D"] + guess.get("D_ani", 0)) * DIFFUSION_LEEWAY),
        }
        space = self._space.narrowed(limits)
        problem = dataclasses.replace(self.setup.whole(self.estimate), parameters=space)
        descent = Descent(problem, arrival_settings(self.setup), 0, self.foci.arrivals)
        return self.foci.restricted(descent, point[None, :-1])

    @property
    def _space(self) -> ParameterSpace:
        return self.setup.inputs.spaces[self.estimate.model]

    def _with(self, point: np.ndarray, values: Mapping[str, float]) -> np.ndarray:
        space = self._space
        params = space.params(point) | dict(values)
        logs = space.logs(params[name] for name in space.free)
        return np.append(np.clip(logs, space.low, space.high), point[-1])
