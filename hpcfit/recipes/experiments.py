"""Turns a recording into an experiment on the devices, with the nudging that suits it."""

import dataclasses
import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import Array

from hpcfit.geometry.view import Region
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.experiment import Data, Experiment
from hpcfit.inference.nudging import Nudging, PhaseNudging, WallNudging
from hpcfit.inference.problem import Problem
from hpcfit.measurements.calcium import CalciumCamera
from hpcfit.measurements.camera import Camera
from hpcfit.measurements.motion import Motion
from hpcfit.measurements.recording import Recording
from hpcfit.measurements.voltage import Voltage
from hpcfit.numerics.platform import target_platform
from hpcfit.parallel.budget import Budget
from hpcfit.parallel.layout import Layout
from hpcfit.parallel.plan import Plan
from hpcfit.preparation.scales import Scales
from hpcfit.recipes.inputs import Inputs
from hpcfit.recipes.sources import Paced, UnevenlyPaced
from hpcfit.recipes.survey import Margins
from hpcfit.recipes.tissue import geometry_of, stimuli_of
from hpcfit.solvers.simulation import Simulation

OUTLIERS = 0.3  # an error in v that is a misplaced front or an artefact, and not noise
ELECTRODE_REACH = 0.45  # gaps over which an electrode's error is spread, to meet its neighbours'
PACED_CYCLES = 4  # later ones only repeat them
FAR = 2**30


@dataclass(frozen=True, eq=False)
class Problems:
    """On one recording, or a part or a likeness of it: a problem for each model and stencil."""

    inputs: Inputs
    experiment: Experiment
    budget: Budget
    ring: bool
    widest_rim: int
    _made: dict[tuple[str, int], Problem] = field(default_factory=dict, init=False)

    def __call__(self, estimate: Estimate) -> Problem:
        if (key := (estimate.model, estimate.stencil)) not in self._made:
            solver, model = self.inputs.options.solver, self.inputs.models[estimate.model]
            geometry = geometry_of(self.recording, self.budget.layout, estimate.stencil, self.ring)
            simulation = Simulation(model, geometry, solver.name, solver.tolerance)
            space = self.inputs.spaces[estimate.model]
            self._made[key] = Problem(simulation, self.experiment, space, self.budget, solver.steps)
        if estimate.sensitivity is None:
            return self._made[key]
        return self._made[key].of(self._seen_as_motion(estimate.sensitivity[0, 0]))

    def _seen_as_motion(self, sensitivity: Array) -> Experiment:
        """A speed without its sign cannot nudge."""
        survey = self.inputs.survey
        assert survey.speeds
        motion = Motion(sensitivity, round(math.hypot(survey.blur, survey.speeds.width), 2))
        return dataclasses.replace(
            self.experiment, data=self._speeds, measurement=motion, nudging=None
        )

    @functools.cached_property
    def _speeds(self) -> Data:
        assert self.inputs.survey.speeds
        return dataclasses.replace(
            self.experiment.data, recording=self.inputs.survey.speeds.recording
        )

    @property
    def recording(self) -> Recording:
        return self.experiment.data.recording

    @property
    def safe_rim(self) -> int:
        """As deep as the world outside the view can disturb a one-frame prediction."""
        return min(self.inputs.survey.scales.reach(self.recording), self.widest_rim)

    @property
    def is_only_noisy(self) -> bool:
        """As a simulation may be, and no camera's movie is."""
        return bool(self.experiment.settling) and not self.experiment.outliers


def problems_on(inputs: Inputs, recording: Recording, plan: Plan, ring: bool) -> Problems:
    options, survey, source, whole = inputs.options, inputs.survey, inputs.source, inputs.recording
    layout = Layout.create(recording.shape, plan.groups, plan.splits, plan.halo)
    budget = Budget(layout, plan.room, on_cpu=target_platform() == "cpu")
    is_whole = recording.shape == whole.shape
    is_alike = len(recording.shape) == len(whole.shape) and recording.cloud is whole.cloud
    margins, depth = survey.margins if is_whole else (), survey.depth * is_alike

    # A ring has no edge, and a wall's are true surfaces unless the user says otherwise.
    closed = ring or recording.cloud or inputs.driven or margins or (depth and not options.fit.rim)
    open_axes = [] if closed else list(range(len(recording.shape)))[-2:]
    entry = (
        source.on(recording)[0] > 0
        if isinstance(source, Paced) and is_alike and not closed
        else None
    )
    blur = (
        survey.blur * min(whole.spacing) / min(recording.spacing) if is_alike and whole.shape else 0
    )
    is_robust = options.fit.loss == "huber" or (options.fit.loss == "auto" and inputs.is_filmed)

    scales = survey.scales
    if whole.cloud and not is_alike:  # the mean of many beats has next to none of their noise
        scales = dataclasses.replace(scales, noise=0.0)

    # Under noise, a wrong hidden start cannot be told from it for about two cycles.
    fitted, cycle = min(survey.fitted, recording.frames), survey.cycle
    settles = options.later_defaults and scales.noisy and not (survey.depth or inputs.driven)
    settling = round(min(2 * cycle, 0.5 * fitted)) if settles and fitted > 1.3 * cycle else 0
    has_source = is_alike and (is_whole or inputs.driven)
    if inputs.path and recording is inputs.path.cable:
        assert isinstance(source, UnevenlyPaced)
        source, has_source = dataclasses.replace(source, pacing=inputs.path.pacing), True
    instrument = CalciumCamera if inputs.sees_calcium else Camera if inputs.is_filmed else Voltage
    experiment = Experiment(
        data=Data(recording, layout, budget.window_frames),
        measurement=inputs.measurement or instrument(round(blur, 2)),
        forcing=stimuli_of(options.stimulus, recording, layout, recording.start)
        if is_alike
        else (),
        source=source.forcing(recording, layout) if source and has_source else None,
        nudging=None
        if inputs.driven and has_source
        else _nudging(scales, cycle, depth, settling, _fading(layout, margins)),
        edge_distance=_edge_distance(layout, open_axes, entry),
        fitted=fitted,
        distinct=min(fitted, round(PACED_CYCLES * cycle))
        if inputs.driven and survey.pacing and not isinstance(source, UnevenlyPaced)
        else fitted,
        settling=settling,
        outliers=OUTLIERS * is_robust,
    )
    widest_rim = min((recording.shape[axis] // 4 for axis in open_axes), default=0)
    return Problems(inputs, experiment, budget, ring, widest_rim)


def _nudging(
    scales: Scales, cycle: float, depth: float, settling: int, margins: tuple[Array, Array] | None
) -> Nudging:
    if depth:
        return WallNudging(
            np.int32(1),
            widths=(1.0, depth / 2),  # the far mean reaches the middle of the wall
            far_weight=0.05,  # it counts only where the near one has faded
            gains=(2.5, 0.1),  # the inside is only a guess, which the model must be free to correct
            refractory=0.6,  # keeps the first frame's waves from also running backwards
        )
    common: dict[str, Any] = {"interval": np.int32(1), "margins": margins}
    if scales.sparse:
        # Between electrodes a full correction overshoots, and steep fronts then never synchronise.
        common |= {"spread": ELECTRODE_REACH * scales.gap, "gain": 0.6, "hidden_gain": 1.3}
    if scales.noisy:
        # Over short spans the noise put in would outweigh what the parameters do.
        common["spread"] = max(common.get("spread", 0), 1.0)
        common["interval"] = np.int32(max(1, round(0.5 * cycle)))
    if not settling:
        return Nudging(**common)
    return PhaseNudging(
        **common,
        quiet=round(min(scales.noise, 0.12), 3),  # higher, it would hide the foot of a front
        width=max(2.5, 0.7 * scales.gap),  # spans a front, and the gap between electrodes
        shift_gain=0.5,  # averages the noise over about two frames
        floor=0.1,  # quiet tissue says nothing of the time
        longest=0.3,  # beyond this, the path is no longer straight
        direct_gain=np.float32(0.12),  # more would put in noise, and bias the parameters
        gross=OUTLIERS,
        # Until the hidden fields have seen a whole cycle, waves would also run backwards.
        warm_up=np.int32(min(1.25 * cycle, settling)),
    )


def _edge_distance(layout: Layout, open_axes: list[int], entry: np.ndarray | None) -> Array:
    """From the view's open edges, and from where paced waves begin."""
    from_entry = None
    if entry is not None and entry.any():
        from scipy import ndimage

        from_entry = ndimage.distance_transform_edt(~entry).astype(np.int32)

    def read(region: Region) -> np.ndarray:
        indices = np.ix_(*(np.arange(part.start, part.stop) for part in region))
        distance = np.full([index.size for index in indices], FAR, np.int32)
        for axis in open_axes:
            index = indices[axis].astype(np.int32)
            distance = np.minimum(distance, np.minimum(index, layout.shape[axis] - 1 - index))
        return distance if from_entry is None else np.minimum(distance, from_entry[region])

    return layout.place(read)


def _fading(layout: Layout, margins: Margins) -> tuple[Array, Array] | None:
    """At first, a margin fades from the view's nearest pixel to rest."""
    if not margins:
        return None
    footprint = tuple(slice(a, n - b) for (a, b), n in zip(margins, layout.shape, strict=True))
    numbers = np.arange(np.prod(layout.shape), dtype=np.int32).reshape(layout.shape)[footprint]
    weight = np.pad(np.ones(numbers.shape, np.float32), margins, "linear_ramp")
    return layout.scatter(weight), layout.scatter(np.pad(numbers, margins, "edge"))
