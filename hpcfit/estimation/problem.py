"""What a fit is asked: a recording, and the models that may explain it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hpcfit.estimation.observer import Observer
from hpcfit.estimation.scene import Scene
from hpcfit.estimation.space import ParameterSpace
from hpcfit.estimation.state import Choices, FitState
from hpcfit.recordings.survey import Scales
from hpcfit.solvers.simulation import FINE


@dataclass(eq=False)
class Problem:
    """Starts are searched on `patch`, a small and busy part of `whole`.

    `spaces` and `stencils` hold the candidates, the preferred one first. `guesses` has one entry
    a member, with whichever starting values the user gave it.
    """

    whole: Scene
    patch: Scene
    scales: Scales
    spaces: Mapping[str, ParameterSpace]
    stencils: tuple[int, ...]
    guesses: Sequence[Mapping[str, float]]
    seed: int
    steps: int | None = None

    @property
    def margin(self) -> float:
        """The ratio of two losses that marks a real difference. Noise adds the same to both."""
        return 1.03 if self.scales.noisy else 1.4

    @property
    def resolution(self) -> float:
        """Of the time step in the final stages. Noise hides the solver's error."""
        return 1.8 if self.scales.noisy else FINE

    def observer(self, choices: Choices, free: bool = False) -> Observer:
        """Of the whole recording."""
        model = self.spaces[choices.model].model
        return Observer.create(self.whole, self.scales, model, choices.stencil, choices.rim, free)

    def parameters(self, state: FitState) -> dict[str, float]:
        """The best member's."""
        members = state.members
        return self.spaces[state.choices.model].reported(members.logs[members.best])

    def best_so_far(self, state: FitState) -> tuple[float, dict[str, float]]:
        loss = state.members.loss[state.members.best] if state.loss is None else state.loss
        return float(loss), self.parameters(state)
