"""What may be wrong with a recording as it was read, and what no model here can fit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hpcfit.analysis import waveforms
from hpcfit.analysis.beats import REGULAR
from hpcfit.io.units import MILLISECONDS
from hpcfit.measurements.recording import PATCH_FRAMES
from hpcfit.preparation import motion
from hpcfit.preparation.screening.halves import find_halves
from hpcfit.preparation.uneven_pacing import UnevenPacing
from hpcfit.recipes.first_look import FirstLook, block_traces

DURATIONS = (4.0, 4000.0)  # ms: from a mouse's spike to a culture's twitch
FASTEST = 20.0  # mm/ms, five times a Purkinje fibre's
JUMP = 1.6  # times the fourth largest change from one frame to the next
HIDDEN = 0.2  # of the upstrokes


@dataclass(frozen=True)
class Doubt:
    """Its text names the remedy, and if it `stops_a_fit`, how to overrule it."""

    text: str
    stops_a_fit: bool = False


def find_doubts(look: FirstLook) -> list[Doubt]:
    """The likeliest cause comes first, as it may explain the rest."""
    if kind := look.unfit_signal:
        return [_unfit(look, kind)]
    if look.whole.cloud or len(look.whole.shape) > 2:
        return []
    if look.survey.is_camera and (causes := [*_noise_alone(look), *_halves(look)]):
        return causes
    doubts = [Doubt(text) for text in look.survey.clean.doubts]
    return [
        *_jump(look),
        *_no_whole_wave(look),
        *_hidden_upstrokes(look),
        *_drowned(look),
        *_two_humps(look),
        *_rhythm(look),
        *doubts,
        *_slow_electrograms(look),
        *_leads(look),
        *_scales(look),
    ]


def _unfit(look: FirstLook, kind: str) -> Doubt:
    what = "activation times" if kind == "activation" else f"{kind} electrograms"
    is_matrix = len(look.whole.shape) == 1 and look.whole.points is None and not look.whole.cloud
    leads = f", as a matrix of {look.whole.shape[0]} leads" if is_matrix else ""
    overruled = "; if they are action potentials after all, pass --signal voltage"
    return Doubt(
        f"it holds {what}{leads}, and hpcfit fits only action potentials, calcium and motion"
        + overruled * (look.options.recording.signal == "auto"),
        stops_a_fit=True,
    )


def _noise_alone(look: FirstLook) -> Iterator[Doubt]:
    frames = look.survey.pixels.frames
    if frames < 32 or not look.whole.shape:
        return
    # Waves show in what neighbouring frames share, or else in what neighbouring cells do.
    steady = waveforms.detrended(look.block_traces)
    if not steady.size:
        return
    likeness = np.abs(np.mean(steady[1:] * steady[:-1], 0)) / steady.var(0).clip(1e-300)
    spectrum = np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(steady.T + 1e-300)))
    chance = (1 + math.sqrt(steady.shape[1] / frames)) ** 2
    if likeness.max() < 5 / math.sqrt(frames) and spectrum.max() < 1.5 * chance:
        yield Doubt(
            "it shows noise and no waves; check --var, --channel, --frames and --time-axis, or "
            "pass --signal voltage to fit it anyway",
            stops_a_fit=look.options.recording.signal == "auto",
        )


def _no_whole_wave(look: FirstLook) -> Iterator[Doubt]:
    if not look.survey.is_camera or look.beats.intervals.size:
        return
    if not (traces := look.block_traces).size:
        return
    swings = waveforms.swings(traces[:, waveforms.stronger(waveforms.detrended(traces))])
    if np.median(swings.min(0) / swings.max(0).clip(1e-300)) < 0.5:
        yield Doubt(
            "it shows no whole wave, so its polarity and its scale are guesses; choose --frames "
            "that hold a beat from rest to rest"
        )


def _hidden_upstrokes(look: FirstLook) -> Iterator[Doubt]:
    gaps = look.survey.gaps
    if not gaps.kinds:
        return
    upstrokes = look.beats.rising
    is_gap = ndimage.binary_opening(gaps.marks(len(upstrokes)), np.ones(3))
    if (share := upstrokes[is_gap].sum() / max(1, upstrokes.sum())) > HIDDEN:
        yield Doubt(
            f"gaps hide {share:.0%} of its upstrokes, so the beats' times and the speed are rough, "
            "and a fit has little to tell the diffusion by; if some beats are whole, choose those "
            "with --frames"
        )


def _drowned(look: FirstLook) -> Iterator[Doubt]:
    """Noise that crosses half height cuts the waves into pieces."""
    if not look.survey.is_camera:
        return
    if not (traces := block_traces(look.survey.clean.recording.read(slice(PATCH_FRAMES)))).size:
        return
    if (look.beats.duration or np.inf) < waveforms.memory(waveforms.detrended(traces)) / 3:
        yield Doubt("its noise hides its waves; raise recording.bin or recording.smooth")


def _jump(look: FirstLook) -> Iterator[Doubt]:
    """A picture that moves gets brighter in some places and darker in others, all at once."""
    raw = look.survey.gaps.bridged(look.survey.pixels)
    if not (look.survey.is_camera and raw.is_sheet):
        return
    if min((traces := waveforms.some_traces(raw.read())).shape) < 32:
        return
    moves = np.diff(waveforms.without_gaps(traces), axis=0)
    sizes = np.median(np.abs(moves - np.median(moves, 1, keepdims=True)), 1)
    goes_both_ways = abs(np.sign(moves[sizes.argmax()]).mean()) < 0.8
    if goes_both_ways and sizes.max() > JUMP * np.sort(sizes)[-4]:
        frame = raw.number_of(int(sizes.argmax()) + 1)
        yield Doubt(f"its picture jumps at frame {frame}; keep to one side of that with --frames")


def _halves(look: FirstLook) -> Iterator[Doubt]:
    whole, pixels = look.whole, look.survey.gaps.bridged(look.survey.pixels)
    if not whole.is_sheet or look.survey.scales.sparse or look.survey.clean.is_motion:
        return
    if not (halves := find_halves(pixels.read(slice(PATCH_FRAMES)))):
        return
    axis, size = halves.axis, whole.shape[halves.axis]
    width = round(pixels.spacing[axis] / whole.spacing[axis])
    is_central = abs(halves.cut * width - size / 2) <= max(width, size / 25)
    cut = size // 2 if is_central else halves.cut * width
    cut = size - cut if axis - 2 in whole.descending else cut
    rows, columns = (f"0:{n}" for n in whole.shape)
    crops = [f"{rows},{x}" if axis else f"{x},{columns}" for x in (f"0:{cut}", f"{cut}:{size}")]
    yield Doubt(
        f"its frames seem to hold two pictures {'side by side' if axis else 'one above the other'}"
        f"{', one of them upside down' * halves.opposed}; choose one with --crop {crops[0]} or "
        f"--crop {crops[1]}" + ", or set recording.polarity if they are one" * halves.opposed,
        stops_a_fit=halves.opposed and look.options.recording.polarity == "auto",
    )


def _rhythm(look: FirstLook) -> Iterator[Doubt]:
    """Separate beats need a source, and uneven ones are found only on a cable or a sheet."""
    options, survey, beats = look.options, look.survey, look.beats
    is_followed = options.stimulus or isinstance(survey.pacing, UnevenPacing)
    if beats.is_regular or beats.sweep is None or is_followed:
        return
    intervals = beats.intervals
    listed = [f"{x * look.whole.dt:.4g}" for x in intervals]
    shown = ", ".join(listed if len(listed) <= 8 else [*listed[:8], "..."])
    text = f"its beats are irregular, {shown} apart, and no source was found for them"
    remedy = "keep to the even beats with --frames, or give each as a [[stimulus]]"
    is_hopeless = bool(
        survey.is_camera
        and not survey.pacing
        and beats.sweep < intervals.min() / 2
        and options.sources.pacing == "auto"
        and options.fit.method != "adam"
    )
    anyway = "; sources.pacing = false fits it with no source" * is_hopeless
    yield Doubt(f"{text}; {remedy}{anyway}", stops_a_fit=is_hopeless)


def _two_humps(look: FirstLook) -> Iterator[Doubt]:
    """They pass for beats in pairs, or for one whose polarity is unclear."""
    survey, intervals = look.survey, look.beats.intervals
    is_open = look.options.recording.signal == "auto" and not survey.clean.is_motion
    is_paired = len(intervals) > 2 and np.allclose(intervals[2:], intervals[:-2], rtol=REGULAR)
    is_odd = survey.clean.doubts or (is_paired and not look.beats.is_regular)
    is_suspect = is_open and is_odd and survey.is_camera and look.whole.is_sheet
    if is_suspect and motion.two_humps(survey.clean.recording.read()):
        yield Doubt(
            "each cycle has two humps, as motion has, or a colour map turned to grey; for "
            "motion, pass --signal motion"
        )


def _slow_electrograms(look: FirstLook) -> Iterator[Doubt]:
    """Under a rotor, a lead never rests, and looks like an action potential upside down."""
    survey, is_open = look.survey, look.options.recording.signal == "auto"
    is_movie = look.whole.is_sheet and min(look.whole.shape) > 16 and not survey.scales.sparse
    if not is_open or is_movie or survey.clean.sign > 0:
        return
    traces = waveforms.some_traces(survey.pixels.read())
    if np.median(np.abs(np.nanmean(traces, 0)) / np.nanstd(traces, 0)) < 0.3:
        yield Doubt(
            "its traces swing about zero and fall steeply, as unipolar electrograms do, but they "
            "are read as action potentials that point down; say which with --signal"
        )


def _leads(look: FirstLook) -> Iterator[Doubt]:
    if len(look.whole.shape) != 1 or look.whole.shape[0] < 8 or look.survey.scales.sparse:
        return
    v = look.survey.clean.recording.read()
    near, far = (np.nanmean(np.abs(v - np.roll(v, lag, 1))) for lag in (1, v.shape[1] // 3))
    if near > 0.8 * far and near > 3 * look.survey.scales.noise:
        yield Doubt(
            "neighbouring columns are no more alike than distant ones, as in a matrix of leads, "
            "but they are read as a cable; give their positions, or check --time-axis"
        )


def _scales(look: FirstLook) -> Iterator[Doubt]:
    """Only a file that names its units can be held against physiology."""
    scales, units = look.survey.scales, look.whole.units
    if not (factor := MILLISECONDS.get(units.get("time", ""))) or not look.survey.is_camera:
        return
    if not DURATIONS[0] < scales.duration * factor < DURATIONS[1]:
        yield Doubt(
            f"its waves would last {scales.duration * factor:.3g} ms, which no heart's do; if the "
            "file's frame interval is wrong, pass --dt"
        )
    elif units.get("length") == "mm" and scales.speed / factor > FASTEST:
        yield Doubt(
            f"its waves would travel at {scales.speed / factor:.3g} mm/ms, which no heart's do; "
            "if the file's pixel size is wrong, pass --dx"
        )
