"""One set of coordinates for the parameters of several recordings."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpcfit.inference.ensemble import Members
from hpcfit.inference.space import ParameterSpace
from hpcfit.models.parameters import Range


@dataclass(frozen=True, eq=False)
class Sharing:
    """The joint `space` begins with the first recording's own, so it can stand in for that.

    `columns` holds, for each recording, where its free parameters lie in the joint space.
    """

    space: ParameterSpace
    columns: tuple[np.ndarray, ...]
    shared: tuple[str, ...]

    @classmethod
    def of(cls, spaces: Sequence[ParameterSpace], separate: Collection[str]) -> "Sharing":
        """Each recording has its own auxiliary parameters, and its own `separate` ones."""
        first, shared = spaces[0], shared_names(spaces, separate)
        declared, columns = list(first.declared), []
        rows: dict[str, tuple[Range, Range]] = {}
        for number, space in enumerate(spaces):
            own = {n: n if n in shared or not number else _numbered(n, number) for n in space.free}
            rows |= dict(
                zip(own.values(), zip(space.bounds, space.starts, strict=True), strict=True)
            )
            declared += (
                dataclasses.replace(p, name=own[p.name], auxiliary=True)
                for p in space.declared
                if own.get(p.name, p.name) != p.name
            )
            columns.append(np.array([list(rows).index(name) for name in own.values()], np.intp))
        joint = dataclasses.replace(
            first,
            declared=tuple(declared),
            free=tuple(rows),
            bounds=tuple(bounds for bounds, _ in rows.values()),
            starts=tuple(starts for _, starts in rows.values()),
        )
        return cls(joint, tuple(columns), shared)

    def members_of(self, number: int, joint: Members) -> Members:
        own = {name: x.copy() for name, x in vars(joint).items()}
        return Members(**own | {n: own[n][:, self.columns[number]] for n in ("start", "logs")})


def for_every_recording(guess: Mapping[str, float], count: int) -> dict[str, float]:
    own = {_numbered(name, n): x for name, x in guess.items() for n in range(1, count)}
    return {**guess, **own}


def shared_names(spaces: Sequence[ParameterSpace], separate: Collection[str]) -> tuple[str, ...]:
    own = {*separate, *(p.name for p in spaces[0].declared if p.auxiliary)}
    return tuple(n for n in spaces[0].free if n not in own and all(n in x.free for x in spaces))


def with_common_ranges(spaces: Sequence[ParameterSpace]) -> list[ParameterSpace]:
    """Each recording's ranges follow its own beats. Together, they span all, and start midway."""
    bounds, starts = {}, {}
    for name in shared_names(spaces, ()):
        rows = [(x.bounds[i := x.free.index(name)], x.starts[i]) for x in spaces]
        limits, firsts = map(np.array, zip(*rows, strict=True))
        bounds[name] = float(limits.min()), float(limits.max())
        starts[name] = tuple(np.median(firsts, 0).tolist())
    return [
        dataclasses.replace(
            space,
            bounds=tuple(map(bounds.get, space.free, space.bounds)),
            starts=tuple(map(starts.get, space.free, space.starts)),
        )
        for space in spaces
    ]


def _numbered(name: str, number: int) -> str:
    return f"{name} of recording {number + 1}"
