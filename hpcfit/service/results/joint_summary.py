"""What summary.json says of several recordings that were fitted together."""

from collections.abc import Mapping, Sequence
from typing import Any

GRADES = ("good", "approximate", "failed")
Summary = dict[str, Any]


def joint_summary(
    summaries: Mapping[str, Summary], separate: Sequence[str], disputed: Sequence[str]
) -> Summary:
    """The first recording's, with the worst verdict of all, and a row for each."""
    first = next(iter(summaries.values()))
    failures = [f"recording {n}: {x['failure']}" for n, x in summaries.items() if x["failure"]]
    warnings = _warnings(summaries)
    grades = [each["verdict"] for each in summaries.values()]
    if disputed:
        grades.append("approximate")
        warnings.append(
            f"fitted alone, the recordings disagree on {', '.join(disputed)}; if something was "
            "changed between them, name it with --separate"
        )
    elif not separate and set(grades) != {"good"}:
        warnings.append(
            "the recordings share every parameter; if something was changed between them, name "
            "it with --separate"
        )
    explained = [each["explained"] for each in summaries.values() if "explained" in each]
    return first | {
        "verdict": max(grades, key=GRADES.index),
        "state": "failed" if failures else "finished",
        "failure": failures[0] if failures else None,
        "warnings": warnings,
        "explained": min(explained, default=None),
        "recordings": {label: _row(each, separate) for label, each in summaries.items()},
    }


def _row(summary: Summary, separate: Sequence[str]) -> Summary:
    own = {
        key: {name: x for name, x in summary[key].items() if name in separate}
        for key in ("parameters", "standard_errors")
    }
    shown = ("recording", "verdict", "explained", "physiology")
    return {key: summary[key] for key in shown if key in summary} | own


def _warnings(summaries: Mapping[str, Summary]) -> list[str]:
    """One that holds for all stands once."""
    labels: dict[str, list[str]] = {}
    for label, summary in summaries.items():
        for warning in summary.get("warnings", ()):
            labels.setdefault(warning, []).append(label)
    return [
        warning if len(own) == len(summaries) else f"recording {', '.join(own)}: {warning}"
        for warning, own in labels.items()
    ]
