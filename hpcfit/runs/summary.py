"""What summary.json says of a fit that is over."""

from typing import Any

from hpcfit.estimation.problem import Problem
from hpcfit.estimation.state import FitState, Status
from hpcfit.estimation.verdict import members_agree
from hpcfit.models.model import Model
from hpcfit.runs.findings import Findings
from hpcfit.runs.inputs import Inputs

ALL_DIVERGED = "every member diverged; check --dx and --dt, or try another --guess or solver.steps"


def summarise(
    inputs: Inputs, problem: Problem, state: FitState, findings: Findings | None
) -> dict[str, Any]:
    """There are no findings where no member survived."""
    members, choices, observed = state.members, state.choices, inputs.observed
    summary = {
        "recording": observed.recording.name,
        "conditioning": observed.conditioning,
        "model": choices.model,
        "parameters": {},
        "standard_errors": {},
        "units": _units(problem.spaces[choices.model].model, observed.recording.units),
    }
    if findings is None:
        failure = {"state": "failed", "verdict": "failed", "failure": ALL_DIVERGED}
        return summary | failure | _members(problem, state)
    verdict, prefix = findings.verdict, "score of "
    if bars := verdict.error_bars:
        rows = zip(bars.names, bars.correlations.tolist(), strict=True)
        summary["standard_errors"] = bars.standard
        summary["correlations"] = {
            name: dict(zip(bars.names, row, strict=True)) for name, row in rows
        }
    if pacing := observed.pacing:
        summary["pacing"] = {
            "period": pacing.period,
            "first": observed.recording.start + pacing.phase,
            "site": dict(zip(pacing.view.coordinates, pacing.site, strict=True)),
            "inside": pacing.inside,
        }
    outcome = {
        "verdict": verdict.grade,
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
        "model_scores": {
            name.removeprefix(prefix): float(score)
            for name, score in sorted(state.kept.items())
            if name.startswith(prefix)
        },
        "forecast": findings.skill.summary(),
        "waves": findings.waves.summary(),
        "sites": findings.sites,
    }
    return summary | outcome | _members(problem, state)


def _units(model: Model, known: dict[str, str]) -> dict[str, str]:
    """Where the file gave none, "length" and "time" stand for those of --dx and --dt."""
    length, time = known.get("length", "length"), known.get("time", "time")
    names = {
        (0, 0): "",
        (0, 1): time,
        (0, -1): f"1/{time}",
        (2, -1): f"{length}\N{SUPERSCRIPT TWO}/{time}",
    }
    units = {
        p.name: "degrees"
        if p.name == "fibre_angle"
        else names.get((p.length_power, p.time_power), "")
        for p in model.parameters
        if not p.auxiliary
    }
    speed = {"speed": f"{length}/{time}"} if len(known) == 2 else {}
    return units | known | speed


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
