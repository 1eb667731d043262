"""Makes the stages that every recipe is built from."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.losses import Perception
from hpcfit.inference.stage import Once, Stage
from hpcfit.inference.stages.polish import Polish
from hpcfit.inference.stages.refine import Refine
from hpcfit.inference.stages.search import Search
from hpcfit.inference.window import Window
from hpcfit.priors.projection import Projection
from hpcfit.recipes import choices, tuning
from hpcfit.recipes.experiments import Problems
from hpcfit.recipes.setup import Setup

Stages = list[Stage[Any]]


@dataclass(frozen=True)
class Kit:
    """For one setup. It `holds_parameters` where other recordings share them."""

    setup: Setup
    projection: Projection | None = None
    perception: Perception | None = None
    holds_parameters: bool = False

    def once(self, name: str, change: Callable[[Setup, Estimate], None]) -> Once:
        return Once(name=name, cost=0.05, change=functools.partial(change, self.setup))

    def refine(
        self, name: str, plan: Callable[[Setup, Estimate], list[Window]], cost: float = 0.5
    ) -> Refine:
        def windows(estimate: Estimate) -> list[Window]:
            held: Any = {"damping": math.inf, "restrained": False} if self.holds_parameters else {}
            return [dataclasses.replace(x, **held) for x in plan(self.setup, estimate)]

        return Refine(
            name=name,
            cost=cost,
            problem_of=self.setup.whole,
            plan=windows,
            centres_maps=not self.holds_parameters,
            headroom=tuning.MAP_HEADROOM,
            perception=self.perception,
        )

    def search(self, model: str, problems: Problems, starts_only: bool = False) -> Search:
        setup = self.setup
        return Search(
            name=f"{'start' if starts_only else 'search'} {model}",
            cost=0.001 if starts_only else 1.0,
            model=model,
            descent_of=tuning.search_descent(setup, problems),
            starts=tuning.starts(setup, problems),
            dropping=tuning.dropping(setup),
            selection=tuning.selection(setup, most=3, margins=3),  # coarse losses rank only roughly
            convincing=tuning.CONVINCING,
            score=functools.partial(choices.model_score, setup),
            margin=setup.margin,
            starts_only=starts_only,
        )

    def polish(
        self,
        name: str,
        descent_of: tuning.DescentOf,
        most: int | None = None,
        keep_steps: bool = False,
    ) -> Polish:
        selection = tuning.selection(self.setup, most)
        return Polish(
            name=name, cost=0.5, descent_of=descent_of, selection=selection, keep_steps=keep_steps
        )
