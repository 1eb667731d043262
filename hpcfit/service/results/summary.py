"""What summary.json says of a fit that is over."""

from typing import Any

from hpcfit.inference.ensemble import Members, Status
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.space import ParameterSpace
from hpcfit.preparation.pacing import Pacing
from hpcfit.preparation.uneven_pacing import UnevenPacing
from hpcfit.recipes.inputs import Inputs
from hpcfit.recipes.reporting import as_reported, instrument_and_grid
from hpcfit.recipes.verdict import determined, members_agree
from hpcfit.service.results.findings import Findings
from hpcfit.service.results.physiology import physiology_of

ALL_DIVERGED = "every member diverged; check --dx and --dt, or try another --guess or solver.steps"


def summarise(inputs: Inputs, estimate: Estimate, findings: Findings | None) -> dict[str, Any]:
    """There are no findings where no member survived. Every process takes part."""
    space, estimate = as_reported(inputs, estimate)
    members, survey = estimate.members, inputs.survey
    measured = {}
    if findings and not findings.verdict.failure:
        measured["physiology"] = physiology_of(inputs, space, estimate, findings)
    summary: dict[str, Any] = {
        "recording": survey.recording.name,
        "conditioning": survey.conditioning,
        "model": estimate.model,
        **measured,
        "parameters": {},
        "standard_errors": {},
        "units": _units(space, survey.recording.units),
    }
    if findings is None:
        failure = {"state": "failed", "verdict": "failed", "failure": ALL_DIVERGED}
        return summary | failure | _members(space, members)
    verdict = findings.verdict
    if bars := verdict.error_bars:
        rows = zip(bars.names, bars.correlations.tolist(), strict=True)
        summary["standard_errors"] = bars.standard
        summary["determined"] = determined(bars)
        summary["correlations"] = {
            name: dict(zip(bars.names, row, strict=True)) for name, row in rows
        }
    if inside := findings.inside:
        summary["inside"] = {"uncertainty": inside.rms, "undetermined": inside.undetermined}
    if pacing := survey.pacing:
        summary["pacing"] = {
            "period": pacing.period,
            "first": survey.recording.start + pacing.phase,
            **_site(pacing),
        }
    if isinstance(pacing, UnevenPacing) and not pacing.is_steady:
        summary["pacing"]["beats"] = [
            {"time": survey.recording.start + float(beat.arrival.min()), **_site(beat)}
            for beat in pacing.beats
        ]
    outcome = {
        "verdict": verdict.grade,
        "state": "failed" if verdict.failure else "finished",
        "failure": verdict.failure,
        "warnings": [*verdict.warnings, *inputs.warnings],
        "parameters": space.reported(estimate.logs),
        "loss": verdict.mean_square,
        "explained": verdict.explained,
        "stencil": estimate.stencil,
        "steps_per_frame": estimate.steps,
        "rim": estimate.rim,
        "free_from": estimate.free_from,
        "model_scores": dict(sorted(estimate.model_scores.items())),
        "forecast": findings.skill.summary(),
        "waves": findings.waves.summary(),
        "sites": findings.sites,
    }
    return summary | outcome | instrument_and_grid(inputs, estimate) | _members(space, members)


def _site(pacing: Pacing) -> dict[str, Any]:
    site = dict(zip(pacing.view.coordinates, pacing.site, strict=True))
    return {"site": site, "inside": pacing.inside}


def _units(space: ParameterSpace, known: dict[str, str]) -> dict[str, str]:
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
        for p in space.declared
        if not p.auxiliary
    }
    speed = {"speed": f"{length}/{time}"} if len(known) == 2 else {}
    return units | known | speed


def _members(space: ParameterSpace, members: Members) -> dict[str, Any]:
    """From best to worst, and grouped by the minimum that they ended in."""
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
    return {
        "members_agree": members_agree(members),
        "minima": list(minima.values()),
        "members": rows,
    }
