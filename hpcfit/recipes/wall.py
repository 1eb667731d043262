"""How a wall is fitted from its surfaces: the windows, with their numbers and reasons."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.replay import recover_state
from hpcfit.inference.scrambling import scrambled
from hpcfit.inference.window import Window
from hpcfit.measurements.recording import PATCH_FRAMES
from hpcfit.preparation.scales import Activity
from hpcfit.recipes.refinement import QUIET, SHIFTING, STATE_PENALTY
from hpcfit.recipes.setup import Setup

# In cycles.
NUDGED = 0.35  # nudging soon does the inside more harm than good
SHORT = 0.65  # a longer run from a wrong inside would only meet a local minimum
STRIDES = (1 / 6, 1 / 4)  # the longer serves once the parameters are known
LEAD_IN = (0.85, 3)  # that short windows roll through; after the longer, the start is forgotten
LONG = 2.7
REPEATING = 2.2  # the least in which waves have phases to fit
GROWTH = (0.5, 0.7)  # of the long window; in a shorter run, a misplaced front is easier to move

FAR_OFF = 2.2  # the time step's resolution while the inside is still far off
NEAR = 1.8  # and until the slow parameters are within about a percent
OUTLIERS = 0.5  # the few misplaced fronts would otherwise set every parameter
SETTLED = 3e-4  # in logarithms: about as far as the time step moves the slow parameters
# Wrong fast parameters spoil the inside, so they must move early. A short window hardly feels the
# slow ones, which would drift by a half without this penalty.
RESTRAINT = 1.0
RESTARTS = 3

# Levelling gives each entry a curvature of 1, and a smooth change of them all about this.
LEVELLED = dataclasses.replace(SHIFTING, curvature=400.0, smoothing=0.7, reach=1.7)
BROAD = dataclasses.replace(LEVELLED, smoothing=1.2, shift_width=3.0, shift_gain=10.0)


class Effort(NamedTuple):
    """The long windows' shares of the iterations, at the time step NEAR and then at the finest.

    Beginning again helps while the loss falls fast. Later it makes L-BFGS forget the few
    directions that the surfaces hardly feel, so the windows get more iterations each.
    """

    near: tuple[float, ...]
    fine: tuple[float, ...]


ON_A_GRID = Effort(near=(4 / 3, 2, 3, 2.5), fine=(4 / 3,))
ON_PARTICLES = Effort(near=(2 / 3, 1), fine=(5 / 3, 5 / 3, 4))  # their scheme is of second order


@dataclass(frozen=True)
class Wall:
    """Phases or short windows are fitted until the surfaces have told the inside; then a long
    window takes over.

    Only the latest cycles of a long recording are fitted, so that the long window ends with its
    waves.
    """

    setup: Setup

    @property
    def first(self) -> int:
        """The frame at which nudging hands over."""
        onset = self._active.start
        nudged = onset + round(min(NUDGED * self.period, (self.end + 1 - onset) / 10))
        latest = self.end - round((LEAD_IN[1] + LONG) * self._cycle)
        return min(max(nudged, latest), self.end - 1)

    @property
    def has_phases(self) -> bool:
        """Their gentle nudging would not bring in the waves that come through a rim."""
        options = self.setup.inputs.options
        is_wanted = (
            options.sixth_defaults and options.fit.refine is not False and not options.fit.rim
        )
        return is_wanted and self.end - self._active.start >= REPEATING * self.period

    @property
    def last_window(self) -> range:
        """The frames of the latest short one."""
        length = min(max(1, round(SHORT * self._cycle)), self.end - self.long_start)
        return range(self.end - length, self.end + 1)

    def windows(self, anchor: int = 0) -> list[Window]:
        """From a state at this frame."""
        if self.setup.inputs.options.fit.refine is False:
            return []
        is_led_in = self.has_phases and anchor > self.first
        return [*([] if is_led_in else self._lead_in()), *self._long_windows()]

    def restart_windows(self) -> list[Window]:
        """Short ones to the end, since a long one strays from the data until it converges."""
        is_refined = self.setup.inputs.options.fit.refine is not False
        return self._rolling(self.last_window.start, STRIDES[1]) * is_refined

    def state_window(self, start: int) -> Window:
        """From this frame to the end, with the parameters held."""
        return dataclasses.replace(self._window(start, self.end - start, 1 / 2), freedom=LEVELLED)

    def scramble(self, estimate: Estimate, restart: int) -> None:
        inputs, problem = self.setup.inputs, self.setup.whole(estimate)
        recover_state(problem, estimate, self.first)
        seen, seed = Activity.of(inputs.recording).seen, inputs.options.seed * RESTARTS + restart
        # An excited band and the gap behind it: room for one rotor.
        distance = 2 * inputs.survey.scales.wavelength
        kept = min(3.0, inputs.survey.depth / 2)  # cells, which nudging gets about right
        estimate.state = scrambled(problem, estimate, seen, kept, distance, seed)

    @functools.cached_property
    def end(self) -> int:
        """Half a cycle after the last wave that was seen, as an arrhythmia may stop by itself."""
        last = self.setup.whole.experiment.fitted - 1
        return min(last, self._active[-1] + math.ceil(self.period / 2))

    @property
    def period(self) -> float:
        """In frames. The survey's counts the quiet ones before and after the waves too."""
        survey = self.setup.inputs.survey
        if not self.setup.inputs.options.sixth_defaults:
            return survey.cycle
        surveyed, active = min(survey.recording.frames, PATCH_FRAMES), self._active
        stop = surveyed if active.stop == survey.fitted else min(active.stop, surveyed)
        return survey.cycle * ((stop - active.start) / surveyed if stop > active.start else 1)

    @functools.cached_property
    def _active(self) -> range:
        """The frames from the first wave that was seen to the last."""
        inputs, last = self.setup.inputs, self.setup.whole.experiment.fitted - 1

        def has_waves(frame: int) -> bool:
            v = inputs.survey.recording.read(slice(frame, frame + 1))
            return bool(np.sum(v > 0.5) > QUIET * np.isfinite(v).sum())

        latest = next(filter(has_waves, range(last, -1, -1)), last)
        earliest = next(filter(has_waves, range(latest)), 0) if inputs.options.sixth_defaults else 0
        return range(earliest, latest + 1)

    @property
    def _cycle(self) -> float:
        """The unit of the windows. A short recording is divided as if its waves were faster."""
        return min(self.period, (self.end - self._active.start) / 3.5)

    @property
    def long_start(self) -> int:
        """What is wrong with a first state can mimic a wrong slow parameter, so it must be late."""
        earliest = self.first + round(LEAD_IN[0] * self._cycle)
        return min(max(earliest, self.end - round(LONG * self._cycle)), self.end - 1)

    def _rolling(self, last: int, stride: float) -> list[Window]:
        """With little levelling, which would make wild changes where the data feel none."""
        span = last - self.first
        count = max(1, round(span / max(1, stride * self._cycle)))
        window = self._window(self.first, len(self.last_window) - 1, 1 / 3)
        window = dataclasses.replace(
            window,
            freedom=BROAD,
            resolution=FAR_OFF,
            curvature_floor=0.5,
            state_penalty=max(1e-3, window.state_penalty),
        )
        starts = (self.first + round(span * index / count) for index in range(count + 1))
        return [dataclasses.replace(window, start=start) for start in starts]

    def _lead_in(self) -> list[Window]:
        """Short windows roll on to the long one's start, and then grow towards its length."""
        rolling = self._rolling(self.long_start, STRIDES[0])
        if not self.setup.inputs.options.seventh_defaults:
            return [*rolling[:2], *(dataclasses.replace(x, damping=100.0) for x in rolling[2:])]
        lengths = (math.ceil(share * (self.end - self.long_start)) for share in GROWTH)
        growing = (self._window(self.long_start, length, 1) for length in lengths)
        first, *later = (
            dataclasses.replace(x, iterations=self._iterations(1), resolution=FAR_OFF)
            for x in (*rolling, *growing)
        )
        return [first, *(dataclasses.replace(x, damping=RESTRAINT, restrained=True) for x in later)]

    def _long_windows(self) -> list[Window]:
        """Each time that the long window begins again, its scales are measured anew."""
        inputs, length = self.setup.inputs, self.end - self.long_start
        effort = ON_PARTICLES if inputs.recording.cloud else ON_A_GRID
        if not inputs.options.seventh_defaults:
            effort = Effort((2 / 3, 1), (5 / 3,) * (2 if inputs.recording.cloud else 5))
        plan = [(x, NEAR) for x in effort.near] + [(x, self.setup.resolution) for x in effort.fine]
        may_settle = bool(inputs.space.free and not inputs.space.mapped)
        return [
            dataclasses.replace(
                self._window(self.long_start, length, share),
                damping=1.0,
                resolution=resolution,
                tolerance=SETTLED if may_settle and number >= 2 else 0.0,
            )
            for number, (share, resolution) in enumerate(plan)
        ]

    def _iterations(self, share: float) -> int:
        return math.ceil(share * self.setup.inputs.options.fit.refine_iterations)

    def _window(self, start: int, length: int, share: float) -> Window:
        inputs = self.setup.inputs
        noise = inputs.survey.scales.noise * self.setup.is_noisy
        return Window(
            start,
            length,
            iterations=self._iterations(share),
            freedom=dataclasses.replace(LEVELLED, maps=bool(inputs.space.mapped)),
            resolution=NEAR,
            settling=round(0.1 * length),
            state_penalty=STATE_PENALTY * noise**2,
            outlier_share=OUTLIERS * (inputs.options.fit.loss != "squares"),
            least_outlier=max(2 * noise, 1e-6),
            curvature_floor=0.03,
        )
