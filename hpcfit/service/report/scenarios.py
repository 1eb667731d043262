"""The report of a study of scenarios, or of one of them: their outcomes, along any sweep."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from hpcfit.service.cluster.status import find_runs, statuses
from hpcfit.service.runs.directory import RunDirectory
from hpcfit.service.runs.scenario_files import FORECAST, ORDER, OUTCOMES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CURVES = 10


def scenario_rows(path: Path, study: dict[str, Any]) -> dict[str, Any]:
    """With no `study`, `path` is one scenario's run."""
    rows, entries = [], study.get("runs", [{"settings": {}}])
    for entry, status in zip(entries, statuses(find_runs(path)), strict=True):
        summary, is_finished = status.summary, status.state == "finished"
        link = quote((status.run.path / FORECAST).relative_to(path).as_posix())
        rows.append(
            {
                "name": status.run.path.resolve().name,
                "state": status.state,
                "settings": entry["settings"],
                "outcomes": summary.get("outcomes", {}) if is_finished else {},
                "link": link if is_finished else None,
                "remarks": summary.get("failure") or "; ".join(summary.get("warnings", ())),
            }
        )
    return {
        "runs": rows,
        "counts": Counter(row["state"] for row in rows),
        "keys": list(dict.fromkeys(key for row in rows for key in row["settings"])),
        "outcomes": OUTCOMES,
        "order": study or RunDirectory(path).read(ORDER),
    }


def sweep_figure(rows: list[dict[str, Any]]) -> "Figure | None":
    """Each outcome against the swept number with most values; other settings make the curves."""
    from matplotlib.figure import Figure

    rows, values = [row for row in rows if row["outcomes"]], defaultdict(set)
    for row in rows:
        for key, value in row["settings"].items():
            if isinstance(value, int | float):
                values[key].add(value)
    along = max(values, key=lambda key: len(values[key]), default="")
    curves = defaultdict(list)
    for row in rows:
        if isinstance(x := row["settings"].get(along), int | float):
            others = (f"{k} = {v}" for k, v in row["settings"].items() if k != along)
            curves[", ".join(others)].append((x, row["outcomes"]))
    if len(values[along]) < 2 or len(curves) > MOST_CURVES:
        return None
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(2, 2).flat, OUTCOMES.items(), strict=True):
        for points in curves.values():
            points.sort(key=lambda point: point[0])
            axes.plot([x for x, _ in points], [found.get(name) for _, found in points], ".-")
        axes.set(xlabel=along, ylabel=title)
        axes.ticklabel_format(useOffset=False)
        if name == "active_at_end":
            axes.set(yticks=[0, 1], yticklabels=["no", "yes"], ylim=(-0.1, 1.1))
        elif name == "beats":
            axes.locator_params("y", integer=True, min_n_ticks=1)
    if len(curves) > 1:
        legend = figure.legend(axes.lines, list(curves), loc="outside lower center", ncols=2)
        for text in legend.get_texts():
            text.set_parse_math(False)  # a file's name may hold dollars
    return figure
