"""Conditions a recording, measures its waves, and decides on what cells it will be fitted."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hpcfit.analysis import rotors
from hpcfit.errors import InputError
from hpcfit.geometry.view import Region
from hpcfit.io.readers import MIN_FRAMES
from hpcfit.measurements.recording import PATCH_FRAMES, Recording
from hpcfit.preparation import resampling
from hpcfit.preparation.cleaning import Conditioned, condition
from hpcfit.preparation.pacing import Pacing, find_pacing
from hpcfit.preparation.scales import Activity, Scales, depth_of, measure_scales
from hpcfit.preparation.screening.gaps import Gaps
from hpcfit.preparation.speeds import Speeds
from hpcfit.preparation.trace_pacing import TracePacing, find_trace_pacing
from hpcfit.preparation.uneven_pacing import UnevenPacing, find_uneven_pacing
from hpcfit.recipes.options import DEFAULTS, Options

SHARPEST = 1.2  # cells to an upstroke; with fewer, the grid sets the speed
SMOOTH = 4.5  # with more, coarser cells lose nothing
MOST_REFINED_CELLS = 160**2  # what a CPU fits in minutes
CAMERA_NOISE = 0.03  # the least that is assumed, as smoothing hides it
PIXEL_BLUR = 0.45  # of the interpolation onto finer cells, in pixels
FEWEST_CYCLES = 3.5  # to hold one back; the state needs the rest
Margins = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Survey:
    """`pixels` is the input as it was read. `recording` is on the simulation's cells, which may be
    binned, finer, or reach beyond it by `margins`. Only its first `fitted` frames may be fitted.
    `counts` is the movie on its pixels, binned alike but neither smoothed nor scaled. `clean` is
    the conditioned movie in which the waves were measured, across its short `gaps`. A motion signal
    is fitted by its twitch in `recording` first, and then by its `speeds`, if those are given.
    `cells` are the factors by which the conditioned pixels were refined, and then binned.
    """

    pixels: Recording
    recording: Recording
    scales: Scales
    steps: list[str]
    blur: float
    depth: float
    fitted: int
    pacing: Pacing | None
    margins: Margins
    counts: Recording | None
    gaps: Gaps
    clean: Conditioned
    speeds: Speeds | None
    cells: tuple[int, int]

    @property
    def is_camera(self) -> bool:
        """Whether the scale is an instrument's. A paced trace's is, even if it was normalised."""
        return self.clean.is_camera or isinstance(self.pacing, TracePacing)

    @property
    def cycle(self) -> float:
        """In frames."""
        return self.scales.cycle / self.recording.dt

    @functools.cached_property
    def electrode_gap(self) -> float:
        """Cells from one to the next. A movie, whose pixels mostly touch, has 0."""
        seen = Activity.of(self.counts or self.pixels).seen
        is_movie = ndimage.binary_erosion(seen, border_value=1).sum() > 0.1 * seen.sum()
        return 0.0 if is_movie else math.sqrt(seen.size / seen.sum())

    @property
    def conditioning(self) -> str:
        return "; ".join(self.steps) or "none"

    def describe(self) -> list[str]:
        recording, scales = self.recording, self.scales
        speed = f", speed {scales.speed:.3g}" if recording.shape else ""
        lines = [
            f"conditioning: {self.conditioning}",
            f"waves: duration {scales.duration:.3g}{speed}, noise {scales.noise:.1g}",
        ]
        if recording.shape != self.pixels.shape:
            lines.append(f"tissue: {' x '.join(map(str, recording.shape))} cells")
        if self.pacing:
            lines.append(f"pacing: {self.pacing.describe(recording.start)}")
        if held := recording.frames - self.fitted:
            lines.append(f"held back: the last {held} frames")
        return lines


def survey(raw: Recording, options: Options, cells: tuple[int, int] | None = None) -> Survey:
    """With `cells`, on those of another recording's survey.

    Beats in quick succession leave no rest between them, and would raise the baseline. So that is
    found again once the beats are known.
    """
    found = _survey(raw, options, cells, rests=())
    has_baseline = options.ninth_defaults and found.clean.is_camera
    if not (has_baseline and isinstance(found.pacing, UnevenPacing)):
        return found
    rests = found.pacing.rests(found.recording, found.scales.duration)
    return _survey(raw, options, cells, rests) if rests else found


def _survey(
    raw: Recording, options: Options, cells: tuple[int, int] | None, rests: tuple[range, ...]
) -> Survey:
    settings = options.recording
    is_screened = (
        options.fourth_defaults and settings.odd_frames and settings.condition is not False
    )
    gaps = Gaps.of(raw) if is_screened and raw.is_sheet and raw.offsets is None else Gaps()
    raw = raw.crop(gaps.kept)
    clean = condition(gaps.bridged(raw), settings, options.defaults or DEFAULTS, rests)
    automatic = options.later_defaults and options.fit.method != "adam"
    clean = _unlit_as_gaps(clean)
    recording, steps = clean.recording, list(clean.steps)
    activity = Activity.of(recording)
    scales = measure_scales(recording.crop(region=activity.busiest_patch()))
    depth = depth_of(recording, activity.seen) if options.later_defaults else 0.0
    if depth or (clean.is_camera and options.later_defaults):
        noise = max(scales.noise, CAMERA_NOISE * clean.is_camera)
        scales = dataclasses.replace(scales, gap=1.0, noise=noise)
    fitted = recording.frames - _held_back(
        options, recording, scales, clean.is_camera and automatic
    )
    pacing = _pacing(options, recording, scales, automatic)
    if isinstance(pacing, TracePacing):
        scales = dataclasses.replace(scales, noise=max(scales.noise, CAMERA_NOISE))
    if isinstance(pacing, UnevenPacing) and options.ninth_defaults and not options.fit.hold_back:
        fitted = recording.frames  # each beat shows another interval, and none can be spared
    if clean.background is not None:
        steps.append(f"{clean.background.mean():.0%} of the view shows no waves")
        if not pacing and raw.mask is None:
            halo = False if clean.halo is None or options.defaults == 2 else clean.halo
            recording = dataclasses.replace(recording, mask=~(clean.background | halo))
            steps[-1] += ", and is masked"

    counts = clean.counts and dataclasses.replace(clean.counts, mask=recording.mask)
    factor, coarser = cells or _cells(options, recording, scales, clean.is_camera and automatic)
    recording = resampling.refined(recording, factor)
    blur = factor * math.hypot(clean.blur, PIXEL_BLUR * (factor > 1))
    if coarser > 1:
        recording = resampling.cached(resampling.binned(recording, coarser))
        counts = counts and resampling.cached(resampling.binned(counts, coarser))
        blur = blur / coarser
    margins = () if pacing else _margins(options, recording, scales, clean.is_camera and automatic)
    if margins:
        recording = resampling.with_margins(recording, margins)
    recording = resampling.cached(recording) if margins or factor > 1 else recording
    observed = gaps.left_out(recording)
    is_refined = automatic and options.fit.refine is not False and not options.learned.is_used
    fits_motion = is_refined and options.sixth_defaults
    return Survey(
        pixels=raw,
        recording=observed,
        scales=scales,
        steps=steps,
        blur=blur,
        depth=depth,
        fitted=fitted,
        pacing=pacing,
        margins=margins,
        counts=counts and gaps.left_out(counts),
        gaps=gaps,
        clean=clean,
        speeds=Speeds.beside(observed, clean.speeds) if clean.speeds and fits_motion else None,
        cells=(factor, coarser),
    )


def _unlit_as_gaps(clean: Conditioned) -> Conditioned:
    recording, background = clean.recording, clean.background
    if background is None:
        return clean

    def source(frames: slice, region: Region) -> np.ndarray:
        return np.where(background[region], np.nan, recording.read(frames, region))

    return dataclasses.replace(clean, recording=dataclasses.replace(recording, source=source))


def _held_back(options: Options, recording: Recording, scales: Scales, automatic: bool) -> int:
    held, cycle = options.fit.hold_back, round(scales.cycle / recording.dt)
    if held is None:
        return cycle if automatic and recording.frames >= FEWEST_CYCLES * max(cycle, 2) else 0
    if held > recording.frames - MIN_FRAMES:
        raise InputError(
            f"fit.hold_back: {held} of {recording.frames} frames leaves too few to fit"
        )
    return held


def _pacing(
    options: Options, recording: Recording, scales: Scales, automatic: bool
) -> Pacing | None:
    wanted = options.sources.pacing
    possible = int(not options.ninth_defaults) <= len(recording.shape) <= 2 and not (
        recording.cloud or options.tissue.ring or scales.sparse
    )
    if wanted == "auto":
        wanted = automatic and possible and not options.stimulus and not options.devices.split
    pacing: Pacing | None = None
    if wanted and possible and not recording.shape:
        pacing = find_trace_pacing(recording, scales)
    elif wanted and possible:
        pacing = find_uneven_pacing(recording, scales) if options.eighth_defaults else None
        pacing = pacing or find_pacing(recording, scales)
    if options.sources.pacing is True and not pacing:
        raise InputError(
            f"{recording.name}: sources.pacing: no pacing was found; that needs two or more "
            "beats in a trace, or on a densely observed cable or sheet, and no rotor"
        )
    return pacing


def _cells(
    options: Options, recording: Recording, scales: Scales, automatic: bool
) -> tuple[int, int]:
    factor = _refinement(options, recording, scales, automatic)
    if not (automatic and recording.is_sheet) or options.recording.bin or options.tissue.refine:
        return factor, 1
    # Halving the cells' size costs sixteen times as much, where diffusion limits the step.
    resolved = int(factor * scales.rise_length / min(recording.spacing) / SMOOTH)
    return factor, max(1, min(resolved, factor * min(recording.shape) // 16))


def _refinement(options: Options, recording: Recording, scales: Scales, automatic: bool) -> int:
    possible = bool(recording.shape) and not recording.cloud and recording.offsets is None
    if options.tissue.refine:
        if options.tissue.refine > 1 and not possible:
            raise InputError("tissue.refine: only a movie's own grid can be refined")
        return options.tissue.refine
    if not (automatic and possible and recording.is_sheet):
        return 1
    needed = math.ceil(SHARPEST * min(recording.spacing) / scales.rise_length)
    return max(1, min(needed, 3, math.isqrt(MOST_REFINED_CELLS // math.prod(recording.shape))))


def _margins(options: Options, recording: Recording, scales: Scales, automatic: bool) -> Margins:
    wanted = automatic if options.tissue.enlarge == "auto" else options.tissue.enlarge
    if not wanted or not recording.is_sheet or recording.offsets is not None:
        return ()
    cycle = scales.cycle / recording.dt
    v = recording.read(slice(min(PATCH_FRAMES, max(MIN_FRAMES, round(2 * cycle)))))
    tip = rotors.rotor_tip(v, cycle)
    if tip is None:
        return ()
    margins = rotors.centring_margins(tip, np.isfinite(v).any(0))
    return margins if np.any(margins) else ()
