"""The wave sources that a fit must find: their parameters, first guesses, and forcings."""

import dataclasses
import functools
import itertools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpcfit.analysis.activation import activation_map
from hpcfit.errors import InputError
from hpcfit.forcing.beat_train import BeatTrain
from hpcfit.forcing.foci import Foci, site_names
from hpcfit.forcing.forcing import Source
from hpcfit.forcing.pacemaker import Pacemaker
from hpcfit.forcing.pulse_train import PulseTrain
from hpcfit.geometry.view import FieldOfView
from hpcfit.inference.arrivals import Arrivals
from hpcfit.inference.descent import Descent
from hpcfit.measurements.recording import PATCH_FRAMES
from hpcfit.models.parameters import Parameter, Params
from hpcfit.parallel.layout import Layout
from hpcfit.preparation.foci import MOST, Guess, locate_foci
from hpcfit.preparation.pacing import Pacing
from hpcfit.preparation.resampling import resampled
from hpcfit.preparation.uneven_pacing import UnevenPacing
from hpcfit.recipes.options import Options
from hpcfit.recipes.survey import Survey

QUIET = 0.003  # the excited share of a first frame that no wave has reached
STRIDE = 4.0  # spacings that a focus moves for a unit of its coordinates
NEARLY_BEST = 1.5  # a guess's misfit relative to the best, within which members try it too
EDGE = 0.3  # spacings over which a focus fades, so that its place has a gradient
# Wave heights, of a pulse into one cell. Its neighbours drive a site in tissue well past threshold.
# With less, a fit can match a fast rate on the brink of block.
CHARGE = 0.7
BREVITY = 40  # pulses that would fill an action potential: short beside it, and still resolved


@dataclass(frozen=True)
class HiddenFoci:
    """The parameters have room for the most of the `counts` that the fit may choose from.

    A focus whose onset is `never` is silent. Jobs of earlier defaults keep the guess's
    number, and have no `arrivals`.
    """

    guesses: list[Guess]
    survey: Survey
    counts: range
    arrivals: Arrivals | None

    @classmethod
    def find(cls, options: Options, survey: Survey) -> "HiddenFoci | None":
        """By default, where particles are at rest at first and no stimulus is known."""
        recording, wanted = survey.recording, options.sources.foci
        if wanted not in ("auto", 0) and not recording.cloud:
            raise InputError("sources.foci: foci are found on particles only")
        if not recording.cloud or not wanted:
            return None
        v = recording.read(slice(min(PATCH_FRAMES, survey.fitted)))
        excited = np.mean(v[0, np.isfinite(v).any(0)] > 0.5)
        if wanted == "auto" and (
            excited > QUIET or options.stimulus or options.fit.method == "adam"
        ):
            return None
        arrival = activation_map(v) * recording.dt
        arrival[~(arrival > 0)] = np.nan
        if np.isfinite(arrival).sum() < 12:
            raise InputError(f"{recording.name}: waves reach too few points to locate their foci")
        count = None if wanted == "auto" else wanted
        guesses = locate_foci(recording.cloud, arrival, count, options.seed)
        guessed = len(guesses[0].sites)
        if not options.fifth_defaults:
            return cls(guesses, survey, range(guessed, guessed + 1), None)
        return cls(guesses, survey, range(count or 1, (count or MOST) + 1), Arrivals.of(v))

    @property
    def room(self) -> int:
        return self.counts[-1]

    @functools.cached_property
    def latest(self) -> float:
        """Each frame until then costs more, so it is no later than half of the arrivals."""
        guessed = self.guesses[0].sites[:, 3].max() + 1.5 * self._stride[1]
        half = np.nanmedian(self.arrivals.recorded) if self.arrivals else -math.inf
        return float(max(guessed, half * self.survey.recording.dt))

    @property
    def never(self) -> float:
        """An onset in a frame in which no focus acts."""
        return self.latest + self._duration + 2 * self.survey.recording.dt

    def firing(self, params: Params) -> list[int]:
        onsets = (params[site_names(number)[-1]] for number in range(self.room))
        silent = self.never - self.survey.recording.dt
        return [number for number, onset in enumerate(onsets) if onset < silent]

    def restricted(self, descent: Descent, logs: np.ndarray) -> Descent:
        """Foci that are silent in every row of `logs` are held, and firing ones go on firing."""
        space = descent.problem.parameters
        firing = [set(self.firing(space.params(row))) for row in logs]
        silent = set(range(self.room)).difference(*firing)
        held = descent.settings.held.union(*map(site_names, silent))
        always = set(range(self.room)).intersection(*firing)
        space = space.narrowed({site_names(n)[-1]: (-math.inf, self.latest) for n in always})
        return dataclasses.replace(
            descent,
            problem=dataclasses.replace(descent.problem, parameters=space),
            settings=dataclasses.replace(descent.settings, held=held),
        )

    @property
    def _duration(self) -> float:
        return self.survey.scales.duration / BREVITY

    @property
    def _stride(self) -> tuple[float, float]:
        """In space and in time."""
        length = STRIDE * self.survey.recording.spacing[0]
        return length, length * self.guesses[0].slowness

    @property
    def _onsets(self) -> tuple[float, float]:
        earliest = self.guesses[0].sites[:, 3].min() - 1.5 * self._stride[1]
        return earliest, self.never if self.arrivals else self.latest

    def parameters(self) -> list[Parameter]:
        cloud, (length, time) = self.survey.recording.cloud, self._stride
        assert cloud
        spans = [(x.min() - length / 4, x.max() + length / 4) for x in cloud.position.T]
        h = cloud.spacing
        found = [Parameter("site_radius", 2 * h, (0.7 * h, 5 * h), (2 * h, 2 * h), auxiliary=True)]
        for number in range(self.room):
            each = zip(
                site_names(number), [*spans, self._onsets], [*[length] * 3, time], strict=True
            )
            found += [
                Parameter(n, 0.0, span, span, unit=unit, auxiliary=True) for n, span, unit in each
            ]
        return found

    def guess(self, member: int) -> dict[str, float]:
        """Members take turns among the guesses that are nearly as good as the best."""
        good = [
            guess for guess in self.guesses if guess.misfit < NEARLY_BEST * self.guesses[0].misfit
        ]
        found = good[member % len(good)].sites
        sites = np.pad(found, ((0, self.room - len(found)), (0, 0)), "edge")
        sites[:, 3] = np.clip(sites[:, 3], self._onsets[0], self.latest)
        sites[len(found) :, 3] = self.never
        pairs = (zip(site_names(number), site, strict=True) for number, site in enumerate(sites))
        return {name: float(value) for pair in pairs for name, value in pair}

    def forcing(self, view: FieldOfView, layout: Layout) -> Foci:
        assert view.cloud
        return Foci(
            layout.scatter(view.cloud.position.T.astype(np.float32)),
            count=self.room,
            edge=EDGE * view.cloud.spacing,
            duration=self._duration,
            latest=self.latest,
            lead_in=max(0, math.ceil(-self._onsets[0] / self.survey.recording.dt)),
        )


@dataclass(frozen=True)
class Paced:
    pacing: Pacing
    rise: float
    dt: float

    @property
    def _latest(self) -> float:
        return min(2 * self.rise + self.dt, self.pacing.period / 6)

    def parameters(self) -> list[Parameter]:
        span, starts = (-self._latest, self._latest), (0.3 * self.rise, 0.7 * self.rise)
        return [Parameter("latency", 0.0, span, starts, unit=2 * self.rise, auxiliary=True)]

    def guess(self, member: int) -> dict[str, float]:
        return {}

    @property
    def fixed(self) -> dict[str, float]:
        return {}

    def on(self, view: FieldOfView) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's weight, and its delay."""
        pacing = self.pacing
        delay, weight = (
            resampled(x.astype(np.float32), pacing.view, view)
            for x in (pacing.arrival, pacing.entry)
        )
        return np.float32(1) * (weight > 0.3), np.nan_to_num(delay)

    def forcing(self, view: FieldOfView, layout: Layout) -> Source:
        """One whole beat crosses the view before the first frame."""
        pacing, (weight, delay) = self.pacing, self.on(view)
        duration, period = min(self.rise, pacing.period / 6), pacing.period
        earliest, latest = float(delay[weight > 0].min()), float(delay[weight > 0].max())
        first_beat = -math.ceil(float(pacing.arrival.max()) / period + 0.5)
        return Pacemaker(
            layout.scatter(weight),
            layout.scatter(delay),
            period,
            duration=duration,
            span=(earliest - self._latest, latest + self._latest + duration),
            first_beat=first_beat,
            lead_in=math.ceil((self._latest - earliest - first_beat * period) / self.dt),
        )


@dataclass(frozen=True)
class UnevenlyPaced(Paced):
    pacing: UnevenPacing
    train: ClassVar[type[BeatTrain]] = BeatTrain

    @property
    def _latest(self) -> float:
        return min(super()._latest, self._gap / 6)

    @functools.cached_property
    def _gap(self) -> float:
        """The shortest time from one beat's last pulse to the next one's first."""
        entries = [beat.arrival[beat.entry] for beat in self.pacing.every_beat]
        return max(self.dt, min(float(b.min() - a.max()) for a, b in itertools.pairwise(entries)))

    @property
    def _duration(self) -> float:
        return min(self.rise, self._gap / 6)

    def on(self, view: FieldOfView) -> tuple[np.ndarray, np.ndarray]:
        """Where any beat enters, and the first one's delays."""
        weight, delay = self._each_on(view)
        return weight.max(0), delay[0]

    def _each_on(self, view: FieldOfView) -> tuple[np.ndarray, np.ndarray]:
        each = (Paced(beat, self.rise, self.dt).on(view) for beat in self.pacing.every_beat)
        weight, delay = map(np.stack, zip(*each, strict=True))
        return weight, delay

    def forcing(self, view: FieldOfView, layout: Layout) -> BeatTrain:
        (weight, delay), duration = self._each_on(view), self._duration
        entries = (times[cells > 0] for times, cells in zip(delay, weight, strict=True))
        spans = tuple(
            (float(x.min()) - self._latest, float(x.max()) + self._latest + duration)
            for x in entries
        )
        lead_in = math.ceil(max(0, -spans[0][0]) / self.dt)
        maps = layout.scatter(weight), layout.scatter(delay)
        return self.train(*maps, spans, duration=duration, lead_in=lead_in)


@dataclass(frozen=True)
class Stimulated(UnevenlyPaced):
    """One cell. Its pulse is kept among the parameters, for whatever paces the result."""

    train: ClassVar = PulseTrain

    @property
    def fixed(self) -> dict[str, float]:
        return {"stimulus_charge": CHARGE, "stimulus_duration": self._duration}

    def parameters(self) -> list[Parameter]:
        pulse = (Parameter(name, x, auxiliary=True) for name, x in self.fixed.items())
        return [*super().parameters(), *pulse]

    def _each_on(self, view: FieldOfView) -> tuple[np.ndarray, np.ndarray]:
        delay = np.array([beat.arrival for beat in self.pacing.every_beat], np.float32)
        return np.ones_like(delay), delay


def source_of(options: Options, survey: Survey) -> "FoundSource | None":
    foci, pacing = HiddenFoci.find(options, survey), survey.pacing
    timing = survey.scales.rise, survey.recording.dt
    if isinstance(pacing, UnevenPacing):
        return (UnevenlyPaced if survey.recording.shape else Stimulated)(pacing, *timing)
    return Paced(pacing, *timing) if pacing else foci


FoundSource = HiddenFoci | Paced
