"""What a fit is asked: a recording, and the models that may explain it."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hpcfit.estimation.losses import Perception
from hpcfit.estimation.observer import Observer
from hpcfit.estimation.scene import Scene
from hpcfit.estimation.space import ParameterSpace
from hpcfit.estimation.state import FitState
from hpcfit.recordings.survey import Scales
from hpcfit.solvers.simulation import FINE

if TYPE_CHECKING:
    from hpcfit.priors.diffusion import Prior


@dataclass(eq=False)
class Problem:
    """Starts are searched on `patch`, a small and busy part of `whole`.

    `spaces` and `stencils` hold the candidates, the preferred one first. `guesses` has one entry
    a member, with whichever starting values were given to it.
    """

    whole: Scene
    patch: Scene
    scales: Scales
    spaces: Mapping[str, ParameterSpace]
    stencils: tuple[int, ...]
    guesses: Sequence[Mapping[str, float]]
    seed: int
    steps: int | None = None
    prior: "Prior | None" = None
    perception: Perception | None = None
    perceptual: float = 0.0  # its weight

    @property
    def margin(self) -> float:
        """The ratio of two losses that marks a real difference. Noise adds the same to both."""
        return 1.03 if self.scales.noisy else 1.4

    @property
    def resolution(self) -> float:
        """Of the time step in the final stages. Noise hides the solver's error."""
        return 1.8 if self.scales.noisy else FINE

    @property
    def smoothing(self) -> float:
        """Of changes to a fitted state, in cells. A rougher one would fit the noise."""
        if self.whole.is_only_noisy:
            return 2.5
        return float(self.scales.noisy or self.scales.sparse or self.whole.depth > 0)

    @property
    def band(self) -> float:
        """The length of an excited band, in cells."""
        return self.scales.wavelength / min(self.whole.recording.spacing)

    def observer(self, state: FitState, free: bool = False, rim: int | None = None) -> Observer:
        """Of the whole recording."""
        choices, space = state.choices, self.spaces[state.choices.model]
        rim = choices.rim if rim is None else rim
        observer = Observer.create(self.whole, self.scales, space.model, choices.stencil, rim, free)
        if "maps" not in state.fields:
            return observer
        maps = space.named_maps(state.fields["maps"][0])
        simulation = dataclasses.replace(observer.simulation, maps=maps)
        return dataclasses.replace(observer, simulation=simulation)

    def parameters(self, state: FitState) -> dict[str, float]:
        """The best member's."""
        members = state.members
        return self.spaces[state.choices.model].reported(members.logs[members.best])

    def best_so_far(self, state: FitState) -> tuple[float, dict[str, float]]:
        loss = state.members.loss[state.members.best] if state.loss is None else state.loss
        return float(loss), self.parameters(state)
