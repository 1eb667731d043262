"""How rotors between a few electrodes are fitted, from the phase prior's proposals.

An ensemble's gain does not hold a core that lies far from any electrode, even from the right start.
A free run needs only that start.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.harmonics import first_harmonic, frames_of
from hpcfit.inference.replay import mean_square
from hpcfit.inference.stages.proposing import Proposing
from hpcfit.inference.stages.refine import Refine
from hpcfit.inference.window import Window
from hpcfit.priors.phase_prior import PhasePrior
from hpcfit.priors.proposals import Proposals
from hpcfit.recipes.inputs import PHASE_CYCLES, PHASE_ELECTRODES
from hpcfit.recipes.setup import Setup
from hpcfit.recipes.wall import BROAD, FAR_OFF, OUTLIERS, SETTLED

DRAWS, TRIED = 32, 6
WRONG_WAVES = 0.02  # an RMS error in v, beside the noise, below which no rotor is missing

# In cycles. A proposal's own errors have left by the time that the later windows start.
GROWING = (0.65, 1.3)
LATER, MIDDLE, LONG = 0.5, 2.0, 3.0


@dataclass(frozen=True)
class BetweenElectrodes:
    """Only the last cycles of a long recording are fitted."""

    setup: Setup

    def proposing(self, name: str, prior: PhasePrior, refine: Refine) -> Proposing:
        inputs, first = self.setup.inputs, self._first
        noise = inputs.survey.scales.noise * self.setup.is_noisy
        return Proposing(
            name=name,
            cost=4,
            propose=Proposals(
                prior, self.setup.whole, first, self._cycle, DRAWS, inputs.options.seed
            ),
            ranked=self._window(0, GROWING[-1], 0).frames,
            most=TRIED,
            refine=refine,
            judge=self._mean_square,
            convincing=math.hypot(WRONG_WAVES, 1.1 * noise) ** 2,
        )

    def trial_windows(self) -> list[Window]:
        """A long run from a misplaced core would only meet a local minimum."""
        return [
            self._window(0, GROWING[0], 1 / 3),
            self._window(0, GROWING[1], 1 / 2, damping=100.0),
            self._window(LATER, MIDDLE, 2 / 3, damping=10.0),
        ]

    def last_windows(self) -> list[Window]:
        """What is left of a wrong first state would mimic a wrong slow parameter at first."""
        delay = max(LATER, (self._end - self._first) / self._cycle - LONG)
        window = self._window(delay, math.inf, 1, damping=0.01)
        changes: Any = {"resolution": self.setup.resolution, "tolerance": SETTLED}
        return [dataclasses.replace(window, settling=window.length // 4, **changes)] * 5

    def _mean_square(self, fitted: Estimate) -> float:
        """Over the last trial window, whose own loss is robust on a scale of its own."""
        stop = self.trial_windows()[-1].frames.stop
        return mean_square(self.setup.whole(fitted), fitted, stop, free=True)

    @property
    def _cycle(self) -> float:
        return self.setup.inputs.survey.cycle

    @property
    def _end(self) -> int:
        return self.setup.whole.experiment.fitted - 1

    @functools.cached_property
    def _first(self) -> int:
        """That of the cycle which gives the phases: a late one, unless it has lost frames."""
        recording, length = self.setup.inputs.recording, frames_of(self._cycle)
        usual = max(0, self._end - round((LATER + LONG) * self._cycle))
        latest = max(usual, self._end - round(PHASE_CYCLES * self._cycle))
        starts = sorted(range(max(0, usual - length), latest + 1), key=lambda n: abs(n - usual))
        frames = range(min(starts), latest + length)
        known = {n: np.isfinite(recording.read(slice(n, n + 1))).sum() for n in frames}
        first = max(starts, key=lambda n: sum(known[n + lag] for lag in range(length)))
        z = first_harmonic(recording.read(slice(first, first + length)), self._cycle)
        if np.isfinite(z).sum() < PHASE_ELECTRODES[0]:
            raise InputError(
                f"learned.phase_prior: in the last cycles of {recording.name}, too many values are "
                "missing to give the waves' phases; choose other --frames"
            )
        return first

    def _window(
        self, delay: float, cycles: float, share: float, damping: float = math.inf
    ) -> Window:
        inputs, start = self.setup.inputs, self._first + round(delay * self._cycle)
        # The electrodes say nothing of a change that is much finer than the gaps between them.
        gap = inputs.survey.electrode_gap
        return Window(
            start,
            round(min(cycles * self._cycle, self._end - start)),
            iterations=math.ceil(share * inputs.options.fit.refine_iterations),
            freedom=dataclasses.replace(BROAD, smoothing=gap / 5, shift_width=gap / 2),
            resolution=FAR_OFF,
            damping=damping,
            outlier_share=OUTLIERS * (inputs.options.fit.loss != "squares"),
            least_outlier=max(2 * inputs.survey.scales.noise * self.setup.is_noisy, 1e-6),
        )
