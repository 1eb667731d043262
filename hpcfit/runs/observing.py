"""Opens a job's recording, conditions it, and decides on what tissue it will be fitted."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcfit.errors import InputError
from hpcfit.recordings import points, resampling, rotors
from hpcfit.recordings.camera import Conditioned, condition
from hpcfit.recordings.pacing import Pacing, find_pacing
from hpcfit.recordings.particle_files import holds_cloud, read_cloud
from hpcfit.recordings.readers import MIN_FRAMES, open_recording
from hpcfit.recordings.recording import Recording
from hpcfit.recordings.survey import PATCH_FRAMES, Activity, Scales, depth_of, measure_scales
from hpcfit.runs.job import Job
from hpcfit.runs.tissues import with_mask

SHARPEST = 1.2  # cells to an upstroke
SMOOTH = 4.5  # and enough of them
MOST_REFINED_CELLS = 160**2
Margins = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Observed:
    """`pixels` is the input as it was read. `recording` is on the simulation's cells, which may be
    binned, finer, or reach beyond it by `margins`. Only its first `fitted` frames may be fitted.
    """

    pixels: Recording
    recording: Recording
    scales: Scales
    is_camera: bool
    steps: list[str]
    blur: float
    depth: float
    fitted: int
    pacing: Pacing | None
    margins: Margins

    @property
    def conditioning(self) -> str:
        return "; ".join(self.steps) or "none"

    def describe(self) -> list[str]:
        recording, scales = self.recording, self.scales
        size = " x ".join(map(str, self.pixels.shape)) or "1"
        speed = f", speed {scales.speed:.3g}" if recording.shape else ""
        time, length = (recording.units.get(kind, "") for kind in ("time", "length"))
        sampling = [f"a frame every {recording.dt:g} {time}".strip()]
        sampling += [f"spacing {h:g} {length}".strip() for h in self.pixels.spacing[-1:]]
        lines = [
            f"recording: {recording.name}; {recording.frames} frames of {size} "
            f"{'particles' if recording.cloud else 'cells'}; {', '.join(sampling)}",
            f"conditioning: {self.conditioning}",
            f"waves: duration {scales.duration:.3g}{speed}, noise {scales.noise:.1g}",
        ]
        if recording.shape != self.pixels.shape:
            lines.append(f"tissue: {' x '.join(map(str, recording.shape))} cells")
        if self.pacing:
            lines.append(f"pacing: {self.pacing.describe()}")
        if held := recording.frames - self.fitted:
            lines.append(f"held back: the last {held} frames")
        return lines


def observe(job: Job) -> Observed:
    raw = _open(job)
    clean = condition(raw, job.recording, thorough=job.chooses)
    automatic = job.chooses and job.fit.method != "adam"
    recording, steps = _unlit_as_gaps(clean), list(clean.steps)
    activity = Activity.of(recording)
    scales = measure_scales(recording.crop(region=activity.busiest_patch()))
    depth = depth_of(recording, activity.seen) if job.chooses else 0.0
    if depth or (clean.is_camera and job.chooses):
        noise = max(scales.noise, 0.03 * clean.is_camera)  # smoothing hides a camera's noise
        scales = dataclasses.replace(scales, gap=1.0, noise=noise)
    fitted = recording.frames - _held_back(job, recording, scales, clean.is_camera and automatic)
    pacing = _pacing(job, recording, scales, automatic)
    if clean.background is not None:
        steps.append(f"{clean.background.mean():.0%} of the view shows no waves")
        if not pacing and raw.mask is None:
            recording = dataclasses.replace(recording, mask=~clean.background)
            steps[-1] += ", and is masked"

    factor = _refinement(job, recording, scales, clean.is_camera and automatic)
    recording = resampling.refined(recording, factor)
    blur = factor * math.hypot(clean.blur, 0.45 * (factor > 1))
    if (
        clean.is_camera
        and automatic
        and recording.is_sheet
        and not (job.recording.bin or job.tissue.refine)
    ):
        # Halving the cells' size costs sixteen times as much, where diffusion limits the step.
        coarser = min(
            int(scales.rise_length / min(recording.spacing) / SMOOTH), min(recording.shape) // 16
        )
        if coarser > 1:
            recording, blur = (
                resampling.cached(resampling.binned(recording, coarser)),
                blur / coarser,
            )
    margins = () if pacing else _margins(job, recording, scales, clean.is_camera and automatic)
    if margins:
        recording = resampling.with_margins(recording, margins)
    recording = resampling.cached(recording) if margins or factor > 1 else recording
    return Observed(
        raw, recording, scales, clean.is_camera, steps, blur, depth, fitted, pacing, margins
    )


def _open(job: Job) -> Recording:
    settings = job.recording
    if settings.path is None:
        raise InputError("recording.path: the job names no recording to fit")
    path = Path(settings.path)
    whole = open_recording(path, settings.var, settings.dx, settings.dt, settings.time_axis)
    if whole.points is None and job.tissue.particles:
        raise InputError(
            f"{path}: tissue.particles needs a recording at points, and this is a grid"
        )
    if whole.points is not None and (job.tissue.particles or holds_cloud(path)):
        whole = points.on_particles(whole, read_cloud(Path(job.tissue.particles or path)))
    elif whole.points is not None:
        whole = points.on_a_grid(whole, settings.dx, job.tissue.extent)
    wanted = settings.frame_range
    recording = whole.crop(wanted)
    if any(abs(end or 0) > whole.frames for end in (wanted.start, wanted.stop)):
        raise InputError(
            f"{whole.name}: --frames {settings.frames} is past its {whole.frames} frames"
        )
    if recording.frames < MIN_FRAMES:
        raise InputError(
            f"{whole.name}: --frames {settings.frames} leaves {recording.frames} frame(s); "
            f"a fit needs at least {MIN_FRAMES}"
        )
    return with_mask(recording, job)


def _unlit_as_gaps(clean: Conditioned) -> Recording:
    recording, background = clean.recording, clean.background
    if background is None:
        return recording
    return dataclasses.replace(
        recording,
        source=lambda t, region: np.where(background[region], np.nan, recording.read(t, region)),
    )


def _held_back(job: Job, recording: Recording, scales: Scales, automatic: bool) -> int:
    held, cycle = job.fit.hold_back, round(scales.cycle / recording.dt)
    if held is None:
        return cycle if automatic and recording.frames >= 3.5 * max(cycle, 2) else 0
    if held > recording.frames - MIN_FRAMES:
        raise InputError(
            f"fit.hold_back: {held} of {recording.frames} frames leaves too few to fit"
        )
    return held


def _pacing(job: Job, recording: Recording, scales: Scales, automatic: bool) -> Pacing | None:
    wanted = job.sources.pacing
    possible = len(recording.shape) in (1, 2) and not (
        recording.cloud or job.tissue.ring or scales.sparse
    )
    if wanted == "auto":
        wanted = automatic and possible and not job.stimulus and not job.devices.split
    pacing = find_pacing(recording, scales) if wanted and possible else None
    if job.sources.pacing is True and not pacing:
        raise InputError(
            f"{recording.name}: sources.pacing: no steady pacing was found; that needs two or more "
            "even beats on a densely observed cable or sheet, and no rotor"
        )
    return pacing


def _refinement(job: Job, recording: Recording, scales: Scales, automatic: bool) -> int:
    possible = bool(recording.shape) and not recording.cloud and recording.offsets is None
    if job.tissue.refine:
        if job.tissue.refine > 1 and not possible:
            raise InputError("tissue.refine: only a movie's own grid can be refined")
        return job.tissue.refine
    if not (automatic and possible and recording.is_sheet):
        return 1
    needed = math.ceil(SHARPEST * min(recording.spacing) / scales.rise_length)
    return max(1, min(needed, 3, math.isqrt(MOST_REFINED_CELLS // math.prod(recording.shape))))


def _margins(job: Job, recording: Recording, scales: Scales, automatic: bool) -> Margins:
    wanted = automatic if job.tissue.enlarge == "auto" else job.tissue.enlarge
    if not wanted or not recording.is_sheet or recording.offsets is not None:
        return ()
    cycle = scales.cycle / recording.dt
    v = recording.read(slice(min(PATCH_FRAMES, max(MIN_FRAMES, round(2 * cycle)))))
    tip = rotors.rotor_tip(v, cycle)
    if tip is None:
        return ()
    margins = rotors.centring_margins(tip, np.isfinite(v).any(0))
    return margins if np.any(margins) else ()
