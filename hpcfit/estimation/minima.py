"""Which members found the same answer."""

import numpy as np

from hpcfit.estimation.state import Members, Status

SAME = 0.05  # the largest difference in any parameter's logarithm


def group_minima(members: Members) -> None:
    """Numbers the distinct minima from the best one down."""
    leaders: list[int] = []
    members.minimum[:] = -1
    for member in members.ranking:
        if members.status[member] == Status.DIVERGED:
            continue
        distance = np.abs(members.logs[leaders] - members.logs[member]).max(1, initial=0)
        near = np.flatnonzero(distance < SAME)
        members.minimum[member] = near[0] if near.size else len(leaders)
        if not near.size:
            leaders.append(member)


def keep_leaders(members: Members, most: int, worst_ratio: float) -> None:
    """Leaves active only the best member of each of the few best minima."""
    group_minima(members)
    ranking = members.ranking
    limit = worst_ratio * members.loss[ranking[0]]
    kept: set[int] = set()
    for member in ranking[: len(members.active)]:
        if members.minimum[member] in kept:
            members.status[member] = Status.MERGED
        elif len(kept) < most and members.loss[member] <= limit:
            kept.add(members.minimum[member])
        else:
            members.status[member] = Status.DROPPED
