"""Gauss-Newton on several recordings at once."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.inference.descent import Descent
from hpcfit.inference.sharing import Sharing


@dataclass(frozen=True, kw_only=True)
class JointDescent(Descent):
    """Its loss is the mean of its `parts`' own, each of which probes only its own parameters.

    The logarithms of the losses would weigh noise rightly, but let a wrong model give up on one
    recording to fit another closely. Time steps are counted as the first recording's.
    """

    parts: Sequence[Descent]
    columns: Sequence[np.ndarray]

    @classmethod
    def of(cls, parts: Sequence[Descent], sharing: Sharing) -> "JointDescent":
        first, spread = parts[0], math.sqrt(len(parts))

        def with_its_share_of_the_prior(part: Descent) -> Descent:
            deviation = spread * part.settings.prior_deviation
            settings = dataclasses.replace(part.settings, prior_deviation=deviation)
            return dataclasses.replace(part, settings=settings)

        return cls(
            dataclasses.replace(first.problem, parameters=sharing.space),
            first.settings,
            first.rim,
            parts=list(map(with_its_share_of_the_prior, parts)),
            columns=[np.append(own, len(sharing.space.free)) for own in sharing.columns],
        )

    @property
    def batch(self) -> int:
        return min(part.batch for part in self.parts)

    def losses(self, points: np.ndarray, steps: Any) -> np.ndarray:
        each = self._each(points, np.full(len(points), steps))
        return np.mean([part.losses(own, taken) for part, own, taken in each], 0)

    def normal_equations(
        self, points: np.ndarray, steps: np.ndarray
    ) -> list[tuple[float, np.ndarray]]:
        losses, normals = np.zeros(len(points)), np.zeros((len(points), self.probes, self.probes))
        for (part, own, taken), columns in zip(
            self._each(points, steps), self.columns, strict=True
        ):
            rows = np.ix_(*[[0, *columns + 1, -1]] * 2)
            for member, (loss, normal) in enumerate(part.normal_equations(own, taken)):
                losses[member] += loss / len(self.parts)
                normals[member][rows] += normal * (loss if math.isfinite(loss) else 0)
        return list(zip(losses.tolist(), normals, strict=True))

    def _each(
        self, points: np.ndarray, steps: np.ndarray
    ) -> Iterator[tuple[Descent, np.ndarray, np.ndarray]]:
        usual = np.array([self.steps_for(point) for point in points])
        for part, columns in zip(self.parts, self.columns, strict=True):
            needed = np.array([part.steps_for(point) for point in points[:, columns]])
            yield part, points[:, columns], -(-steps * needed // usual)
