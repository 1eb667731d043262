"""Several recordings of one tissue: their setups, and the estimates that pass between them."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcfit.inference.ensemble import Members
from hpcfit.inference.error_bars import prior_precision
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.joint_descent import JointDescent
from hpcfit.inference.pooling import Gaussian, disagreement, pooled
from hpcfit.inference.sharing import Sharing
from hpcfit.recipes import filter_choices, tuning
from hpcfit.recipes.filters import Filters
from hpcfit.recipes.inputs import Inputs
from hpcfit.recipes.matching import is_paced
from hpcfit.recipes.setup import Setup

DISAGREEING = (4.0, 0.03)  # two recordings' values, in their errors and in logarithms


@dataclass(frozen=True)
class Several:
    """An estimate is either joint, in the coordinates of a `Sharing`, or one recording's own."""

    setups: Sequence[Setup]

    @classmethod
    def create(cls, each: Sequence[Inputs], devices: int) -> "Several":
        """One checkpoint holds all their states, so all are laid out as the first is."""
        first = Setup.create(each[0], devices)
        return cls([first, *(Setup.create(x, devices, first.plan) for x in each[1:])])

    @property
    def is_paced(self) -> bool:
        return is_paced([setup.inputs for setup in self.setups])

    @functools.cached_property
    def sharings(self) -> dict[str, Sharing]:
        first = self.setups[0].inputs
        separate = first.options.model.separate or ()
        return {
            model: Sharing.of([setup.inputs.spaces[model] for setup in self.setups], separate)
            for model in first.models
        }

    def first_estimate(self) -> Estimate:
        estimate = self.setups[0].first_estimate()
        if self.is_paced:
            free = self.sharings[estimate.model].space.free
            estimate.members = Members.create(len(estimate.members), len(free))
        return estimate

    def jointly(self, descent_for: Callable[[Setup], tuning.DescentOf]) -> tuning.DescentOf:
        parts = list(map(descent_for, self.setups))
        return lambda x: JointDescent.of([part(x) for part in parts], self.sharings[x.model])

    def own(self, number: int, joint: Estimate) -> Estimate:
        members = self.sharings[joint.model].members_of(number, joint.members)
        first, own = (self.setups[n].inputs.recording.dt for n in (0, number))
        members.steps = np.ceil(members.steps * (own / first)).astype(np.int32)
        scores = dict(joint.model_scores)
        return dataclasses.replace(joint, members=members, model_scores=scores, recording=number)

    def as_the_first(self, change: Callable[[Setup, Estimate], None], joint: Estimate) -> None:
        """A choice of the stencil, the rim or shared parameters, which one recording settles."""
        change(self.setups[0], first := self.own(0, joint))
        joint.stencil, joint.rim = first.stencil, first.rim
        joint.members.logs[:, : first.members.logs.shape[1]] = first.members.logs

    def split(self, joint: Estimate) -> Estimate:
        first, *others = (self.own(number, joint) for number in range(len(self.setups)))
        return dataclasses.replace(first, others=others)

    def turn_to(self, number: int, estimate: Estimate) -> Estimate:
        """A recording that has no estimate yet starts where the first has ended."""
        others = {each.recording: each for each in estimate.each}
        chosen = others.pop(number, None) or self._begun(number, others[0])
        return dataclasses.replace(chosen, others=list(others.values()))

    def _begun(self, number: int, first: Estimate) -> Estimate:
        inputs = self.setups[number].inputs
        space, known = inputs.spaces[first.model], self.setups[0].inputs.spaces[first.model]
        given = {p.name: p.default for p in space.declared} | known.reported(first.logs)
        members = Members.create(1, len(space.free))
        members.start[0] = members.logs[0] = space.draw(0, 0, 1, given)[0]
        members.refractoriness[0], members.minimum[0] = first.refractoriness, 0
        members.loss[0] = first.member_loss
        scores = dict(first.model_scores)
        return Estimate(first.model, first.stencil, members, model_scores=scores, recording=number)

    def pool(self, estimate: Estimate) -> Estimate:
        """Gives each the errors of all together, and their common values, if they have none yet."""
        each, shared = copy.deepcopy(estimate.each), self.sharings[estimate.model].shared
        if not shared:
            return estimate
        found = [self._gaussian(x, shared) for x in each]
        first, columns = self.setups[0], found[0].shared
        space = first.inputs.spaces[estimate.model]
        prior = tuning.PRIOR_DEVIATION if each[0].filtered else tuning.prior_deviation(first)
        deviation = np.diag(prior_precision(space, prior))[columns] ** -0.5
        mean, covariance = pooled(found, np.mean(space.start_box, 0)[columns], deviation)
        is_apart = np.all([x > y for x, y in zip(disagreement(found), DISAGREEING, strict=True)], 0)
        mean = found[0].marginal[0] if self.is_paced else mean
        mean = np.clip(mean, space.low[columns], space.high[columns])
        for own, gaussian in zip(each, found, strict=True):
            self._take(own, gaussian.given(mean, covariance))
            own.disputed = [name for name, apart in zip(shared, is_apart, strict=True) if apart]
        _even_out(each, [gaussian.shared for gaussian in found])
        return dataclasses.replace(each[0], others=each[1:])

    def _gaussian(self, estimate: Estimate, shared: Sequence[str]) -> Gaussian:
        """A grid's error is the same in every recording, so it is left out, and added again."""
        free = self.setups[estimate.recording].inputs.spaces[estimate.model].free
        columns = np.array([free.index(name) for name in shared])
        if (fit := estimate.filtered) and fit.covariance is not None:
            return Gaussian(fit.point, fit.covariance, columns)
        assert estimate.covariance
        return Gaussian(estimate.logs, estimate.covariance.matrix, columns)

    def _take(self, estimate: Estimate, found: Gaussian) -> None:
        setup = self.setups[estimate.recording]
        if fit := estimate.filtered:
            unknowns = (filters := Filters(setup)).unknowns(estimate, fit)
            fit.move(np.clip(found.mean, unknowns.low, unknowns.high))
            fit.covariance = found.covariance
            filter_choices.keep(filters, estimate, fit)
        elif estimate.covariance:
            space = setup.inputs.spaces[estimate.model]
            estimate.move(np.clip(found.mean, space.low, space.high))
            estimate.covariance.matrix = found.covariance


def _even_out(each: Sequence[Estimate], columns: Sequence[np.ndarray]) -> None:
    """Each has measured the grid's error for itself. All get the largest."""
    matrices = [estimate.covariance.matrix for estimate in each if estimate.covariance]
    largest = np.max([x[own, own] for x, own in zip(matrices, columns, strict=True)], 0)
    for matrix, own in zip(matrices, columns, strict=True):
        matrix[own, own] = largest
