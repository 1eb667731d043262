"""Lays a fit out on the devices: the whole recording, and the patch on which members search."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from hpcfit.errors import InputError
from hpcfit.inference.ensemble import Members
from hpcfit.inference.estimate import Estimate
from hpcfit.measurements.recording import Recording
from hpcfit.numerics.platform import target_platform
from hpcfit.parallel.devices import memory_per_device
from hpcfit.parallel.plan import Demand, Plan, plan_layout
from hpcfit.parallel.processes import from_leader
from hpcfit.parallel.settings import DeviceSettings
from hpcfit.recipes.experiments import Problems, problems_on
from hpcfit.recipes.inputs import Inputs
from hpcfit.recipes.memory import MemoryPlan
from hpcfit.recipes.tissue import with_amplitudes
from hpcfit.solvers.simulation import FINE


@dataclass(frozen=True)
class Setup:
    inputs: Inputs
    plan: Plan
    whole: Problems
    patch: Problems

    @classmethod
    def create(cls, inputs: Inputs, devices: int, plan: Plan | None = None) -> "Setup":
        inputs = _with_amplitudes(inputs)
        options, (own_plan, patch_plan) = inputs.options, _plans(inputs, devices)
        plan = plan or own_plan
        whole = problems_on(inputs, inputs.recording, plan, options.tissue.ring)
        if options.fit.rim and options.fit.rim > 2 * whole.widest_rim - 1:
            raise InputError(f"fit.rim: {options.fit.rim} cells leave nothing of the view to score")
        is_ring = options.tissue.ring and inputs.patch.shape == inputs.recording.shape
        return cls(inputs, plan, whole, problems_on(inputs, inputs.patch, patch_plan, is_ring))

    def small(self, likeness: Recording) -> Problems:
        """On a cell or a ring, which every device holds whole."""
        devices = self.whole.budget.layout.devices.size
        plan = plan_layout(
            Demand(likeness.shape, 1, 1), DeviceSettings(groups=devices), devices, 2.0**33
        )
        return problems_on(self.inputs, likeness, plan, ring=bool(likeness.shape))

    def first_estimate(self) -> Estimate:
        members = Members.create(len(self.inputs.guesses), len(self.inputs.space.free))
        return Estimate(next(iter(self.inputs.models)), self.stencils[0], members)

    @property
    def stencils(self) -> tuple[int, ...]:
        """The candidates, the preferred one first. Noise hides their difference."""
        options = self.inputs.options
        if options.tissue.stencil != "auto":
            return (options.tissue.stencil,)
        return (
            (9, 5)
            if self.inputs.recording.is_sheet and not (self.is_noisy and options.later_defaults)
            else (9,)
        )

    @property
    def is_noisy(self) -> bool:
        return self.inputs.survey.scales.noisy

    @property
    def margin(self) -> float:
        """The ratio of two losses that marks a real difference. Noise adds the same to both."""
        return 1.03 if self.is_noisy else 1.4

    @property
    def resolution(self) -> float:
        """Of the time step in the final stages. Noise hides the solver's error."""
        return 1.8 if self.is_noisy and not self.inputs.is_a_paced_trace else FINE


def _with_amplitudes(inputs: Inputs) -> Inputs:
    """A threshold is that of the first guess, or else of the middle of the starts."""
    options, space = inputs.options, inputs.space
    if all(each.amplitude is not None for each in options.stimulus):
        return inputs
    params = space.params(np.mean(space.start_box, 0)) | dict(inputs.guesses[0])
    model = next(iter(inputs.models.values()))
    stimuli = with_amplitudes(options.stimulus, model, params, inputs.recording)
    return dataclasses.replace(inputs, options=options.model_copy(update={"stimulus": stimuli}))


def _plans(inputs: Inputs, devices: int) -> tuple[Plan, Plan]:
    options, recording, members = inputs.options, inputs.recording, len(inputs.guesses)
    settings, uncut = options.devices, DeviceSettings(groups=devices)
    memory = settings.memory_gb * 1e9 if settings.memory_gb else from_leader(memory_per_device)
    needs = MemoryPlan(inputs)
    side_by_side = members if options.fit.method == "adam" or not options.ensemble.drop else 1
    splittable = inputs.is_splittable and not options.learned.is_used
    if not splittable and (
        max(settings.split or (1,)) > 1 or settings.groups not in (None, devices)
    ):
        raise InputError(
            "devices.split: a grid with fibres, fields, margins, off-grid points or a learned "
            "part cannot be split; its members still share out the devices"
        )
    whole = Demand(recording.shape, side_by_side, needs.whole)
    patch, ring = Demand(inputs.patch.shape, members, needs.patch), options.tissue.ring
    for_patch = DeviceSettings() if splittable and members < devices else uncut
    common = devices, memory, ring, target_platform()
    plan = plan_layout(whole, settings if splittable else uncut, *common)
    return plan, plan_layout(patch, for_patch, *common)
