"""Lays a recording out on devices."""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array

from hpcfit.estimation.scene import Instrument, Scene
from hpcfit.models.model import Model
from hpcfit.recordings.recording import Recording, Region
from hpcfit.runs.inputs import Inputs
from hpcfit.runs.job import Job
from hpcfit.runs.mesh_plan import MeshPlan
from hpcfit.runs.observing import Margins
from hpcfit.runs.sources import Paced
from hpcfit.runs.tissues import build_simulation
from hpcfit.solvers.simulation import Simulation
from hpcfit.tissue.layout import Layout

OUTLIERS = 0.3
PACED_CYCLES = 4
FAR = 2**30


def build_scene(
    job: Job, inputs: Inputs, recording: Recording, plan: MeshPlan, ring: bool
) -> Scene:
    """Of the whole recording, or of a part or a likeness of it."""
    observed, source, whole = inputs.observed, inputs.source, inputs.recording
    layout = Layout.create(recording.shape, plan.groups, plan.splits, plan.halo)
    is_whole, is_alike = recording.shape == whole.shape, len(recording.shape) == len(whole.shape)
    is_alike &= recording.cloud is whole.cloud
    if not is_alike:
        job = job.model_copy(update={"stimulus": ()})
    drive = (
        source.drive(recording, layout)
        if source and is_alike and (is_whole or inputs.driven)
        else None
    )

    @functools.cache
    def simulate(model: Model, stencil: int) -> Simulation:
        timing = recording.start, recording.dt
        plain = build_simulation(job, recording, layout, ring, *timing, model, stencil)
        return dataclasses.replace(plain, drive=drive)

    # A wall's faces are true surfaces, and a ring has no edge.
    margins = observed.margins if is_whole else ()
    closed = ring or recording.cloud or inputs.driven or margins or (observed.depth and is_alike)
    open_axes = [] if closed else list(range(len(recording.shape)))[-2:]
    entry = (
        source.on(recording)[0] > 0
        if isinstance(source, Paced) and is_alike and not closed
        else None
    )
    huber = job.fit.loss == "huber" or (
        job.fit.loss == "auto" and observed.is_camera and job.chooses
    )
    blur = (
        observed.blur * min(whole.spacing) / min(recording.spacing)
        if is_alike and whole.shape
        else 0
    )
    fitted, cycle = min(observed.fitted, recording.frames), observed.scales.cycle / recording.dt
    is_blurry = job.chooses and observed.scales.noisy and not (observed.depth or inputs.driven)
    settling = round(min(2 * cycle, 0.5 * fitted)) if is_blurry and fitted > 1.3 * cycle else 0
    return Scene(
        recording,
        layout,
        simulate,
        _edge_distance(layout, open_axes, entry),
        widest_rim=min((recording.shape[axis] // 4 for axis in open_axes), default=0),
        room=plan.room,
        on_cpu=jax.default_backend() == "cpu",
        fitted=fitted,
        instrument=Instrument(round(blur, 2), OUTLIERS * huber),
        depth=observed.depth * is_alike,
        driven=inputs.driven and is_alike,
        settling=settling,
        enough=min(fitted, round(PACED_CYCLES * cycle))
        if inputs.driven and observed.pacing
        else None,
        blend=_blend(layout, margins) if margins else None,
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


def _blend(layout: Layout, margins: Margins) -> tuple[Array, Array]:
    """A margin fades from the view's nearest pixel to rest."""
    footprint = tuple(slice(a, n - b) for (a, b), n in zip(margins, layout.shape, strict=True))
    numbers = np.arange(np.prod(layout.shape), dtype=np.int32).reshape(layout.shape)[footprint]
    weight = np.pad(np.ones(numbers.shape, np.float32), margins, "linear_ramp")
    return layout.scatter(weight), layout.scatter(np.pad(numbers, margins, "edge"))
