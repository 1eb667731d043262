"""What summary.json says of a fit that is over."""

from typing import Any

from hpcfit.estimation.problem import Problem
from hpcfit.estimation.state import FitState, Status
from hpcfit.estimation.verdict import Verdict, members_agree

ALL_DIVERGED = "every member diverged; check --dx and --dt, or try another --guess or solver.steps"


def summarise(problem: Problem, state: FitState, verdict: Verdict | None) -> dict[str, Any]:
    """There is no verdict where no member survived."""
    members, choices = state.members, state.choices
    summary = {"model": choices.model, "parameters": {}, "standard_errors": {}}
    if verdict is None:
        return summary | {"state": "failed", "failure": ALL_DIVERGED} | _members(problem, state)
    outcome = {
        "state": "failed" if verdict.failure else "finished",
        "failure": verdict.failure,
        "warnings": verdict.warnings,
        "parameters": problem.parameters(state),
        "loss": verdict.mean_square,
        "explained": verdict.explained,
        "stencil": choices.stencil,
        "steps_per_frame": int(members.steps[members.best]),
        "rim": choices.rim,
        "free_from": choices.anchor,
    }
    return summary | outcome | _members(problem, state)


def _members(problem: Problem, state: FitState) -> dict[str, Any]:
    """From best to worst, and grouped by the minimum that they ended in."""
    members, space = state.members, problem.spaces[state.choices.model]
    rows: list[dict[str, Any]] = [
        {
            "index": int(member),
            "status": Status(members.status[member]).label,
            "loss": float(members.loss[member]),
            "minimum": int(members.minimum[member]) if members.minimum[member] >= 0 else None,
            "parameters": space.reported(members.logs[member]),
            "start": space.reported(members.start[member]),
        }
        for member in members.ranking
    ]
    minima: dict[int, dict[str, Any]] = {}
    for row in rows:
        if row["minimum"] is not None:
            leader = {"loss": row["loss"], "parameters": row["parameters"], "members": []}
            minima.setdefault(row["minimum"], leader)["members"].append(row["index"])
    return {"members_agree": members_agree(state), "minima": list(minima.values()), "members": rows}
