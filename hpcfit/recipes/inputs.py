"""From what a user gave to all that a fit needs: models, parameters, guesses and sources.

No file and no device is touched.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hpcfit.errors import InputError
from hpcfit.inference.space import ParameterSpace
from hpcfit.measurements.camera import Camera
from hpcfit.measurements.measurement import Measurement
from hpcfit.measurements.motion import Motion
from hpcfit.measurements.normalised import Normalised
from hpcfit.measurements.recording import Recording
from hpcfit.models.calcium import CALCIUM
from hpcfit.models.contraction import TENSION
from hpcfit.models.fibres import fibre_parameters
from hpcfit.models.follower import followed
from hpcfit.models.ionic import IonicModel
from hpcfit.models.model import Model
from hpcfit.models.parameters import Parameter, check_names
from hpcfit.preparation import resampling
from hpcfit.preparation.likeness import as_a_cable
from hpcfit.preparation.scales import Activity
from hpcfit.preparation.trace_pacing import TracePacing
from hpcfit.preparation.wave_path import WavePath
from hpcfit.recipes.candidates import AUTO_MODELS, TRIANGULAR, Candidates
from hpcfit.recipes.doubts import find_doubts
from hpcfit.recipes.first_look import FirstLook
from hpcfit.recipes.options import Options
from hpcfit.recipes.parameters import parameter_space
from hpcfit.recipes.sites import check_sites
from hpcfit.recipes.sources import FoundSource, HiddenFoci, Paced, UnevenlyPaced, source_of
from hpcfit.recipes.survey import Survey
from hpcfit.recipes.tissue import per_height

MEMBERS, CAMERA_MEMBERS = 8, 4  # a camera's are dearer, and its valleys are few and wide
SEARCHED_CYCLES = 8  # enough for the hidden fields to forget their start
DRIVEN_CYCLES = 3  # a run from rest has nothing to forget
TRACE_CYCLES = 3  # of a steady one: a first, whose history is a guess, and a pair for alternans
TRACE_SPAN = 16  # action potentials: at a fast rate, enough for any alternans to show its growth
DRIVEN_SIDE = 8  # cells, that a binned patch keeps
DRIVEN_RISE = 2.5  # cells to an upstroke there
FILTERED_CYCLES = 2.5  # one to forget the first state, and enough to tell a pixel's drift
FILTERED_PIXELS = 512**2  # every device holds all the filter's lanes
PHASE_ELECTRODES = (8, 2048)  # kriging takes the cube of their number
PHASE_CYCLES = 2  # one gives the phases, and the next tells the proposals apart
# Cells that the foot of a front spans, D / speed. Calcium does not show it, and a fit would make it
# so narrow that the grid sets the speed.
RESOLVED = 0.7
BARELY_RESOLVED = 0.4  # a narrower front may still run along a path, but fails on the sheet
MAP_WIDTH = 2.0  # cells; narrower maps would fit the noise
BEHIND_CALCIUM = "the voltage is inferred from calcium, so its duration rests largely on the prior"
AS_A_VOLTAGE = "calcium is fitted as if it were a voltage, so the kinetics are only effective"

Guess = Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class Request:
    """What a user gave. `rows` are the guesses of a table, or else the one guess.

    `cells` are those of another recording of the same tissue, as in `Survey`.
    """

    recording: Recording
    options: Options
    rows: Sequence[Guess]
    model: Model | None = None
    measurement: Measurement | None = None
    cells: tuple[int, int] | None = None


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """`models` and `spaces` hold the candidates, the preferred one first.

    Starts are searched on `patch`, a small and busy part of the recording, or the cable along
    the waves' `path`. A `driven` fit is never
    nudged: its `source` brings every wave about. `guesses` has one entry a member. The model in
    `reserve` is tried only if the filter finds the others wrong.
    """

    options: Options
    survey: Survey
    patch: Recording
    path: WavePath | None
    models: dict[str, Model]
    spaces: dict[str, ParameterSpace]
    guesses: list[Guess]
    source: FoundSource | None
    driven: bool
    measurement: Measurement | None
    reserve: str | None
    as_read: Recording
    warnings: list[str]

    @property
    def recording(self) -> Recording:
        return self.survey.recording

    @property
    def space(self) -> ParameterSpace:
        return next(iter(self.spaces.values()))

    @property
    def is_a_paced_trace(self) -> bool:
        return self.driven and not self.recording.shape

    @property
    def sees_calcium(self) -> bool:
        return CALCIUM.fields[-1] in next(iter(self.models.values())).fields

    @property
    def searched(self) -> list[str]:
        return [name for name in self.models if name != self.reserve]

    @property
    def is_filmed(self) -> bool:
        return self.survey.is_camera and self.options.later_defaults

    @property
    def suits_the_filter(self) -> bool:
        """A movie of a uniform, unpaced sheet, over several cycles."""
        options, survey, fit = self.options, self.survey, self.options.fit
        is_asked_otherwise = (
            not options.third_defaults
            or fit.method == "adam"
            or fit.refine is False
            or options.tissue.enlarge is True
            or not options.recording.drift
            or options.recording.scale == "global"
            or max(options.devices.split or (1,)) > 1
            or options.learned.is_used
            or self.measurement
        )
        is_plain = not (self.source or self.space.mapped)
        is_long = survey.fitted >= FILTERED_CYCLES * survey.cycle >= FILTERED_CYCLES * 4
        pixels = survey.counts
        if pixels is None or not pixels.is_sheet:
            return False
        is_small = math.prod(pixels.shape) <= FILTERED_PIXELS
        return is_small and is_plain and is_long and not is_asked_otherwise

    @property
    def is_splittable(self) -> bool:
        """Couplings, maps, offsets and margins are not exchanged between a grid's blocks."""
        extras = (
            "D_ani" in self.space.names or self.recording.offsets is not None or self.survey.margins
        )
        return not self.space.mapped and (bool(self.recording.cloud) or not extras)

    def describe(self) -> list[str]:
        lines = [*self.as_read.describe(), *self.survey.describe()]
        lines += [f"warning: {warning}" for warning in self.warnings]
        if isinstance(self.source, HiddenFoci):
            about = "about " * (len(self.source.counts) > 1)
            lines.append(f"foci: {about}{len(self.source.guesses[0].sites)}, to be located")
        return [*lines, f"members: {len(self.guesses)}, for {' or '.join(self.searched)}"]


def make_inputs(request: Request) -> Inputs:
    options, rows = request.options, list(request.rows)
    candidates = Candidates.of(options, rows, request.model, request.measurement)
    models, mentions = candidates.models, candidates.mentions
    if request.model:
        options = options.model_copy(
            update={"stimulus": per_height(options.stimulus, request.model)}
        )
    raw, measurement = _on_a_voltages_scale(request, models[0])
    look = FirstLook(raw, options)
    doubts = find_doubts(look) if options.fourth_defaults and not measurement else []
    if obstacles := [doubt.text for doubt in doubts if doubt.stops_a_fit]:
        raise InputError(f"{raw.name}: {obstacles[0]}")
    found = look.full_survey(request.cells)
    if found.speeds and not TENSION.suits(models[0]):
        found = dataclasses.replace(found, speeds=None)
    recording = found.recording
    check_sites("stimulus", options.stimulus, recording)
    _check_method(options, found)
    _check_time_scale(models[0], found)
    source, is_calcium = source_of(options, found), options.recording.signal == "calcium"
    sees_calcium = is_calcium and options.ninth_defaults and not measurement
    sees_calcium = sees_calcium and isinstance(source, Paced) and CALCIUM.suits(models[0])
    driven = isinstance(source, HiddenFoci) or (
        bool(source) and (found.scales.noisy or sees_calcium)
    )
    # A paced preparation under a camera is real tissue, with fibres and uneven conduction.
    is_tissue = driven and found.is_camera and recording.is_sheet and options.fit.method != "adam"
    is_trace = driven and not recording.shape
    models = candidates.for_the_signal(is_trace or sees_calcium)
    if is_trace and options.solver.name == "auto" and not isinstance(models[0], IonicModel):
        # The same steps as the fused kernel's, which gains nothing on one cell.
        solver = options.solver.model_copy(update={"name": "rk4"})
        options = options.model_copy(update={"solver": solver})
    is_filmed = found.is_camera and options.later_defaults
    own = (
        request.measurement.parameters
        if request.measurement
        else Camera.parameters
        if is_filmed or sees_calcium
        else ()
    )
    if found.speeds:
        models, own = [followed(x, TENSION) for x in models], (*own, *Motion.parameters)
    if sees_calcium:
        models = [followed(x, CALCIUM) for x in models]
    others = [*(source.parameters() if source else ()), *own]
    declared = {
        m.name: (*m.parameters, *_fibres(m, options, recording, is_tissue), *others) for m in models
    }
    for where, names in mentions.items():
        check_names(declared[models[0].name], names, where, models[0].name)
    is_guessed = is_fully_guessed(declared[models[0].name], rows[0], options)
    is_hidden = found.depth or options.learned.phase_prior
    count = 1 if is_hidden and is_guessed else CAMERA_MEMBERS if is_filmed else MEMBERS
    if options.ensemble.starts or options.fit.method == "adam":
        count = len(rows)
    count = options.ensemble.members or count
    guesses: list[Guess] = [
        {**(source.guess(0 if options.ensemble.drop else i) if source else {}), **row}
        for i, row in enumerate([*rows, *[{}] * count][:count])
    ]
    mapped = ("D",) * is_tissue if options.tissue.fields == "auto" else tuple(options.tissue.fields)
    width = (options.tissue.field_width or 0) / min(recording.spacing, default=1.0) or MAP_WIDTH
    settings = options.model
    if not recording.shape:
        given = {"D": 0.0} | (source.fixed if isinstance(source, Paced) else {})
        settings = settings.model_copy(update={"fix": given | settings.fix})
    spaces = {
        name: dataclasses.replace(
            parameter_space(parameters, found.scales, guesses, settings),
            mapped=mapped,
            map_width=width,
        )
        for name, parameters in declared.items()
    }
    named = {name for names in mentions.values() for name in names} - {*(settings.separate or ())}
    if sees_calcium:
        spaces = {name: _behind_calcium(x, found, named) for name, x in spaces.items()}
    if isinstance(models[0], IonicModel) and not spaces[models[0].name].free:
        raise InputError(f"model: name the parameters of {models[0].name} to fit, with --free")
    path, texts = None, [doubt.text for doubt in doubts]
    if is_calcium and options.fourth_defaults and not measurement:
        texts.append(BEHIND_CALCIUM if sees_calcium else AS_A_VOLTAGE)
    if isinstance(source, UnevenlyPaced) and driven:
        path = WavePath.of(recording, source.pacing, found.scales)
    if path and is_filmed and options.ninth_defaults and "D" not in named:
        least = BARELY_RESOLVED * found.scales.speed * max(recording.spacing)
        spaces = {name: x.narrowed({"D": (least, math.inf)}) for name, x in spaces.items()}
    inputs = Inputs(
        options=options,
        survey=found,
        patch=path.cable if path else patch_of(found, source, driven),
        path=path,
        models={model.name: model for model in models},
        spaces=spaces,
        guesses=guesses,
        source=source,
        driven=driven,
        measurement=measurement,
        reserve=TRIANGULAR if len(models) > len(AUTO_MODELS) and not is_tissue else None,
        as_read=raw,
        warnings=look.warnings(found, texts),
    )
    if inputs.suits_the_filter:  # it begins on the pixels, so finer cells would be wasted here
        assert found.counts
        cells = round(found.counts.spacing[0] / recording.spacing[0])
        return dataclasses.replace(inputs, patch=resampling.binned(inputs.patch, cells))
    if inputs.reserve:
        del inputs.models[TRIANGULAR], inputs.spaces[TRIANGULAR]
        return dataclasses.replace(inputs, reserve=None)
    return inputs


def is_fully_guessed(declared: Sequence[Parameter], guess: Guess, options: Options) -> bool:
    needed = {p.name for p in declared if not (p.tied_to or p.auxiliary)}
    return needed <= {*guess, *options.model.fix}


def _behind_calcium(space: ParameterSpace, found: Survey, given: set[str]) -> ParameterSpace:
    """An unseen voltage would be bent to shape the transient, so its kinetics stay usual."""
    if found.recording.shape and "D" not in given:
        space = space.starting_from(
            "D", RESOLVED * found.scales.speed * max(found.recording.spacing)
        )
    own = (p for p in space.declared if not (p.auxiliary or p.length_power or p.unit))
    unseen = {p.name for p in own if p not in CALCIUM.parameters} - given
    starts = zip(space.free, space.starts, strict=True)
    return space.narrowed({name: span for name, span in starts if name in unseen})


def _on_a_voltages_scale(request: Request, model: Model) -> tuple[Recording, Measurement | None]:
    raw = request.recording
    if not request.measurement:
        return raw, None
    scaled = Normalised.of(request.measurement, model, len(raw.shape))
    recording = dataclasses.replace(
        raw, source=lambda *part: (raw.read(*part) - scaled.rest) / scaled.span
    )
    return recording, scaled


def patch_of(found: Survey, source: FoundSource | None, driven: bool) -> Recording:
    recording, scales = found.recording, found.scales
    cycles = DRIVEN_CYCLES if driven and not isinstance(source, UnevenlyPaced) else SEARCHED_CYCLES
    frames = slice(min(found.fitted, max(100, round(cycles * found.cycle))))
    if isinstance(pacing := found.pacing, TracePacing):
        end = pacing.phase + max(TRACE_CYCLES * pacing.period, TRACE_SPAN * scales.duration)
        return recording.crop(slice(math.ceil(end / recording.dt) if pacing.is_steady else None))
    if recording.cloud:
        across = 1 / source.guesses[0].slowness if isinstance(source, HiddenFoci) else scales.speed
        return as_a_cable(recording.crop(slice(found.fitted)), scales, across)
    if driven:
        resolved = int(scales.rise_length / min(recording.spacing) / DRIVEN_RISE)
        factor = max(1, min(resolved, min(recording.shape) // DRIVEN_SIDE))
        return resampling.binned(recording.crop(frames), factor)
    if found.depth:
        recording = recording.layer(Activity.of(recording).seen)
    side = min(4 * scales.reach(recording), 128)  # so that its rim leaves half of it
    return recording.crop(frames, Activity.of(recording).busiest_patch(side))


def _fibres(
    model: Model, options: Options, recording: Recording, is_tissue: bool
) -> tuple[Parameter, ...]:
    wanted = options.tissue.anisotropic
    if recording.cloud:
        return (
            fibre_parameters(model, angle=False) if wanted and recording.cloud.fibre.any() else ()
        )
    if wanted is True and not recording.is_sheet:
        raise InputError("tissue.anisotropic: only a sheet or particles can have fibres")
    named = {"D_ani", "fibre_angle"} & {*options.model.guess, *options.model.fix}
    is_likely = is_tissue or (named and recording.is_sheet)
    return fibre_parameters(model, angle=True) if wanted is True or (wanted and is_likely) else ()


def _check_method(options: Options, found: Survey) -> None:
    recording, learned, sources = found.recording, options.learned, options.sources
    has_maps = options.tissue.fields not in ("auto", ())
    if options.fit.method == "adam":
        needed = max(horizon.start + horizon.length for horizon in options.adam.schedule()) + 1
        if needed > found.fitted:
            raise InputError(
                f"{recording.name}: the schedule needs {needed} frames and there are "
                f"{found.fitted}; set shorter adam.horizons, in place of any adam.preset"
            )
        if has_maps or sources.pacing is True or sources.foci not in ("auto", 0):
            raise InputError("fit.method: adam fits no fields, pacing or foci; use synchronise")
    if (learned.prior or learned.perceptual or options.fit.ladder) and not recording.is_sheet:
        raise InputError("the prior, the perceptual loss and the ladder work on 2D movies only")
    if learned.phase_prior:
        _check_phase_prior(options, found)
    if has_maps and (recording.cloud or not recording.shape):
        raise InputError("tissue.fields: parameters can vary in space on grids only")


def _check_time_scale(model: Model, found: Survey) -> None:
    """No parameter of a model file stretches its time, as those of a built-in model do."""
    if isinstance(model, IonicModel) and not 0.05 < found.scales.duration / model.duration < 20:
        raise InputError(
            f"{found.recording.name}: its beats last {found.scales.duration:.3g}, and those of "
            f"{model.name} {model.duration:.3g} ms; give --dt in ms"
        )


def _check_phase_prior(options: Options, found: Survey) -> None:
    recording, fit, learned = found.recording, options.fit, options.learned
    electrodes = recording.is_sheet and found.electrode_gap and Activity.of(recording).seen.sum()
    if not PHASE_ELECTRODES[0] <= electrodes <= PHASE_ELECTRODES[1]:
        raise InputError(
            "learned.phase_prior: it needs a sheet seen by {} to {} electrodes, and not a movie "
            "or a wall".format(*PHASE_ELECTRODES)
        )
    if not found.fitted >= PHASE_CYCLES * found.cycle >= PHASE_CYCLES * 4:
        raise InputError(
            f"learned.phase_prior: it needs {PHASE_CYCLES} cycles of 4 frames or more, and "
            f"{recording.name} has {found.fitted / found.cycle:.1f} cycles of "
            f"{found.cycle:.0f} frames"
        )
    others = {
        "fit.method = adam": fit.method == "adam",
        "fit.refine = false": fit.refine is False,
        "fit.rim": fit.rim,
        "several members": (options.ensemble.members or 1) > 1 or options.ensemble.starts,
        "a stimulus": options.stimulus or found.pacing,
        "learned.prior": learned.prior,
        "learned.perceptual": learned.perceptual,
        "tissue.fields": options.tissue.fields not in ("auto", ()),
    }
    for name in (name for name, is_set in others.items() if is_set):
        raise InputError(f"learned.phase_prior: it cannot be combined with {name}")
