"""A fitted tissue under a scenario."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from hpcfit.geometry.view import FieldOfView
from hpcfit.models.parameters import Params
from hpcfit.parallel.layout import Layout
from hpcfit.recipes.options import StimulusSettings
from hpcfit.recipes.sites import cells_of
from hpcfit.recipes.tissue import geometry_of, stimuli_of, with_amplitudes
from hpcfit.service.jobs.scenario import Scenario
from hpcfit.service.results.fitted import Fitted, combined
from hpcfit.service.simulating import checked_steps, free_run
from hpcfit.service.timeline import Timeline
from hpcfit.solvers.simulation import Simulation, steps_for

LARGE_CHARGE = 10  # wave heights, of one pulse

Watch = Callable[[int, np.ndarray], None]


@dataclass(frozen=True)
class Future:
    """A scenario that suits its tissue. `kept` are frames, counted from the last fitted one."""

    fitted: Fitted
    timeline: Timeline
    kept: range
    stimuli: Sequence[StimulusSettings] = ()

    @classmethod
    def of(cls, fitted: Fitted, scenario: Scenario, kept: range) -> "Future":
        view = fitted.domain.view
        timeline = Timeline(scenario, view, fitted.pixels, kept[-1])
        timeline.check()
        future = cls(fitted, timeline, kept)
        checked_steps(future._whole, future._params({}), fitted.pixels.dt)
        if scenario.stimulus is None:  # the pacing goes on as it was, whatever a drug does
            stimuli = with_amplitudes(fitted.stimuli, fitted.model, fitted.params({}), view)
        else:
            given = list(map(fitted.with_its_own_charge, timeline.stimuli))
            stimuli = with_amplitudes(given, fitted.model, future._params({}), view)
        acting = [each for each in stimuli if each.acts_between(timeline.begin, timeline.end)]
        return dataclasses.replace(future, stimuli=acting)

    @property
    def scenario(self) -> Scenario:
        return self.timeline.scenario

    def doubts(self) -> Iterator[str]:
        view, pacing = self.fitted.domain.view, self.fitted.result.summary.get("pacing", {})
        if self.scenario.stimulus is None and "beats" in pacing:
            yield "Uneven pacing does not go on by itself; give its next beats in a scenario."
        for number, lesion in enumerate(self.scenario.lesion, 1):
            if self.timeline.first_frame(lesion) >= self.kept[-1]:
                yield f"lesion[{number}] starts after the forecast has ended."
        tissue = self.timeline.tissue(0)
        for number, each in enumerate(self.timeline.stimuli, 1):
            if not (cells_of(each, view, view.everywhere) & tissue).any():
                yield f"stimulus[{number}] lies wholly within a lesion."
            if (charge := abs(each.amplitude or 0) * each.duration) > LARGE_CHARGE:
                yield f"stimulus[{number}] adds {charge:.3g} wave heights; is its amplitude in mV?"

    def states(self, factors: Params, watch: Watch) -> Iterator[np.ndarray]:
        """In the kept frames, with the parameters further scaled. A lesion stays at rest.

        `watch` is given every frame's number and voltage, which means nothing in a lesion.
        """
        fitted, params, state = self.fitted, self._params(factors), self.fitted.domain.state
        rest = np.array([field.rest for field in fitted.model.fields], np.float32)
        rest = rest.reshape(-1, *[1] * (state.ndim - 1))
        changes = {0, self.kept[-1], *map(self.timeline.first_frame, self.scenario.lesion)}
        for begin, end in itertools.pairwise(sorted(x for x in changes if x <= self.kept[-1])):
            tissue = self.timeline.tissue(begin)
            is_subset = bool(fitted.domain.view.cloud) and not tissue.all()
            run = self._run(state[:, tissue] if is_subset else state, params, tissue, begin, end)
            for frame, found in enumerate(run, begin + 1):
                watch(frame, _among(tissue, found[0]) if is_subset else found[0])
                if frame in self.kept or frame == end:
                    state = np.where(tissue, _among(tissue, found) if is_subset else found, rest)
                if frame in self.kept:
                    yield state

    def _run(
        self, state: np.ndarray, params: Params, tissue: np.ndarray, begin: int, end: int
    ) -> Iterator[np.ndarray]:
        """Every frame after `begin`, up to `end`."""
        fitted, dt = self.fitted, self.fitted.pixels.dt
        view = fitted.domain.view.only(tissue)
        layout = Layout.create(view.shape)
        simulation = self._whole if view is fitted.domain.view else self._simulation(view)
        forcing: list[Any] = list(stimuli_of(self.stimuli, view, layout, fitted.last_time))
        if self.scenario.stimulus is None:
            forcing += fitted.domain.pacemakers(layout)
        # The fit's own time step is part of its model, and only a stiffer tissue shortens it.
        usual = steps_for(self._whole, fitted.params({}), 1e3 * dt)
        stiffer = max(1, steps_for(simulation, params, 1e3 * dt) / usual)
        steps = math.ceil(fitted.result.summary["steps_per_frame"] * stiffer - 0.25)
        frames = range(begin + 1, end + 1)
        run = free_run(simulation, params, jnp.asarray(state), forcing, dt, steps, frames, begin)
        return itertools.chain.from_iterable(states for _, states in run)

    def _params(self, factors: Params) -> Params:
        scale = self.scenario.scale  # a drug that slows conduction does so along the fibres too
        return self.fitted.params(combined({"D_ani": scale.get("D", 1.0)} | scale, factors))

    @functools.cached_property
    def _whole(self) -> Simulation:
        return self._simulation(self.fitted.domain.view)

    def _simulation(self, view: FieldOfView) -> Simulation:
        job, stencil = self.fitted.job, self.fitted.result.summary["stencil"]
        geometry = geometry_of(view, Layout.create(view.shape), stencil, job.tissue.ring)
        return Simulation(self.fitted.model, geometry, job.solver.name, job.solver.tolerance)


def _among(tissue: np.ndarray, values: np.ndarray) -> np.ndarray:
    """On all particles, from those of the tissue."""
    whole = np.zeros((*values.shape[:-1], len(tissue)), values.dtype)
    whole[..., tissue] = values
    return whole
