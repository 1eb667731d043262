"""The memory that a fit will need, before anything is on the devices."""

import math
from dataclasses import dataclass

import numpy as np

from hpcfit.geometry.stencil import spectral_radius
from hpcfit.inference.footprint import Footprint
from hpcfit.measurements.recording import Recording
from hpcfit.parallel.budget import window_frames
from hpcfit.parallel.plan import Plan
from hpcfit.recipes.inputs import Inputs
from hpcfit.recipes.sources import HiddenFoci
from hpcfit.solvers.simulation import COARSE, FINE, common_steps, steps_at

LONG_MEMORY = 20  # of L-BFGS, where the state moves along its path or maps move
PARTICLE_RADIUS = 4.0  # about the spectral radius of their Laplacian, times the squared spacing


@dataclass(frozen=True)
class MemoryPlan:
    """It assumes the time steps of the first guess, or else of the middle of the starts."""

    inputs: Inputs

    @property
    def models(self) -> list[str]:
        """Those that the fit may come to run."""
        return list(self.inputs.models)[: 1 if self.inputs.options.fit.method == "adam" else None]

    def logs(self, model: str) -> np.ndarray:
        space, guess = self.inputs.spaces[model], self.inputs.guesses[0]
        middle = dict(zip(space.free, np.mean(space.start_box, 0), strict=True))
        logs = [math.log(guess[x]) if guess.get(x, 0) > 0 else middle[x] for x in space.free]
        return np.array(logs)

    @property
    def horizon(self) -> int:
        """The frames of the longest gradient."""
        inputs = self.inputs
        if inputs.options.fit.method == "adam":
            return max(each.length for each in inputs.options.adam.schedule()) + 1
        return max(2, min(inputs.recording.frames, round(4 * inputs.survey.cycle)))

    def whole(self, plan: Plan) -> int:
        """Field-sized arrays a device, for one member to run."""
        return max(self._whole(model, plan) for model in self.models)

    def patch(self, plan: Plan) -> int:
        return max(self._probing(model, self.inputs.patch, plan) for model in self.models)

    def _whole(self, model: str, plan: Plan) -> int:
        inputs, footprint = self.inputs, self._footprint(model, self.inputs.recording, plan)
        fields = footprint.fields
        if inputs.options.fit.method == "adam":  # every member's state and moments are stored
            whitening = inputs.options.adam.whiten * self._probing(model, inputs.recording, plan)
            others = 3 * fields * (len(inputs.guesses) - 1)
            return max(footprint.adam(1, self.horizon), whitening) + others
        rows = fields + 1 + len(inputs.spaces[model].mapped)
        refining = footprint.refining(self.horizon, rows, LONG_MEMORY)
        probing = self._probing(model, inputs.recording, plan)
        return max(probing, refining * (inputs.options.fit.refine is not False))

    def _probing(self, model: str, recording: Recording, plan: Plan) -> int:
        probes = len(self.inputs.spaces[model].free) + 3
        frames = min(recording.frames, window_frames(math.prod(plan.block), plan.room) + 1)
        return self._footprint(model, recording, plan).probing(1, probes, frames)

    def _footprint(self, name: str, recording: Recording, plan: Plan) -> Footprint:
        inputs = self.inputs
        params, model = inputs.spaces[name].params(self.logs(name)), inputs.models[name]
        radius = (
            PARTICLE_RADIUS / recording.spacing[0] ** 2
            if recording.cloud
            else spectral_radius(recording.spacing, 9, recording.mask is not None)
        )
        reaction = model.fastest_rate(params)
        fastest = reaction + (params["D"] + params.get("D_ani", 0)) * radius
        is_coarse = inputs.options.fit.method == "adam" and not inputs.options.adam.fine_horizons
        resolution = COARSE if is_coarse else FINE
        steps = common_steps(steps_at(fastest, reaction, recording.dt, resolution))
        source = inputs.source if recording.cloud else None
        foci = source.room if isinstance(source, HiddenFoci) else 0
        steps = inputs.options.solver.steps or steps
        return Footprint(len(model.fields), steps, recording, plan, foci)
