"""How a heart's foci are counted, with the numbers and their reasons."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpcfit.forcing.foci import site_names
from hpcfit.inference.descent import Descent, MemberIterate
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.space import ParameterSpace
from hpcfit.inference.stages.counting import Counting
from hpcfit.preparation.foci import another_focus
from hpcfit.recipes.setup import Setup
from hpcfit.recipes.sources import HiddenFoci
from hpcfit.recipes.tuning import arrival_settings, kinetics_of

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
    """The foci of an estimate's best member, and of points like it."""

    setup: Setup
    foci: HiddenFoci
    estimate: Estimate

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
        settings = arrival_settings(self.setup, self.foci.silent_names(self._space.params(point)))
        problem = dataclasses.replace(self.setup.whole(self.estimate), parameters=self._narrowed)
        return Descent(problem, settings, 0, self.foci.arrivals)

    def adopt(self, found: MemberIterate) -> None:
        """Every active member does, and keeps only its own kinetics."""
        members, best = self.estimate.members, self.estimate.members.best
        shared = np.flatnonzero([name not in kinetics_of(self.setup) for name in self._space.free])
        members.logs[np.ix_(members.active, shared)] = found.point[shared]
        members.loss[members.active] *= found.loss / members.loss[best]  # which keeps their order

    @property
    def _space(self) -> ParameterSpace:
        return self.setup.inputs.spaces[self.estimate.model]

    @property
    def _narrowed(self) -> ParameterSpace:
        """Else an absurd anisotropy would stand in for a missing focus."""
        space, guess = self._space, self._space.params(self.estimate.logs)
        limits = {
            "D": (guess["D"] / DIFFUSION_LEEWAY, guess["D"] * DIFFUSION_LEEWAY),
            "D_ani": (0, (guess["D"] + guess.get("D_ani", 0)) * DIFFUSION_LEEWAY),
        }
        pairs = zip(space.free, space.bounds, strict=True)
        bounds = (np.clip(limits.get(name, span), *span).tolist() for name, span in pairs)
        return dataclasses.replace(space, bounds=tuple(map(tuple, bounds)))

    def _with(self, point: np.ndarray, values: Mapping[str, float]) -> np.ndarray:
        space = self._space
        params = space.params(point) | dict(values)
        logs = space.logs(params[name] for name in space.free)
        return np.append(np.clip(logs, space.low, space.high), point[-1])
