"""Writes report.html: one file that needs no network, for a run in any state or for a study."""

import base64
import io
import logging
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from hpcfit.atomic import write_text
from hpcfit.errors import InputError
from hpcfit.service.planning.planned import SCENARIOS, kind_of
from hpcfit.service.report.scenarios import scenario_rows, sweep_figure
from hpcfit.service.runs.directory import RunDirectory
from hpcfit.service.runs.scenario_files import is_scenario_run

HEADLINES = {
    "good": "The model reproduces this recording",
    "approximate": "The model describes this recording only approximately",
    "failed": "The fit failed: do not use its parameters",
    "unfinished": "The run has not finished",
    "trained": "The network is trained",
}
COLOURS = {"recording": "magma", "model": "magma", "hidden": "viridis", "residual": "RdBu_r"}
LEVELS = 127  # of a movie's palette; one more is for what is missing
MOST_MEMBERS = 50

log = logging.getLogger(__name__)


def write_report(path: Path) -> Path:
    import jinja2

    run = RunDirectory(path)
    if kind_of(study := run.read("study")) == SCENARIOS or is_scenario_run(run):
        template, content = "scenarios.html", _scenarios(path, study)
    elif study:
        template, content = "study.html", _study(run, study)
    elif run.exists():
        template, content = "run.html", _run(run)
    else:
        raise InputError(f"{path}: no run or study here; name the --out of a fit or a submit")
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True
    )
    pages.filters["number"] = lambda x, digits=4: (
        f"{x:.{digits}g}" if isinstance(x, int | float) else "-"
    )
    text = pages.get_template(template).render(name=path.resolve().name, **content)
    write_text(run.report, text.encode(errors="replace").decode())
    return run.report


def report_if_possible(run: RunDirectory) -> None:
    """A fit's result is safe by now, and a full disk here should not undo it."""
    try:
        write_report(run.path)
    except OSError as error:
        log.warning("No report was written (%s); run 'hpcfit report' later.", error)


def _verdict(summary: dict[str, Any]) -> str:
    if summary.get("state") == "failed" and not summary.get("resumable"):
        return "failed"
    if summary.get("state") != "finished":
        return "unfinished"
    if "network" in summary:
        return "trained"
    return summary.get("verdict") or ("good" if summary["explained"] > 0.95 else "approximate")


def _study(folder: RunDirectory, study: dict[str, Any]) -> dict[str, Any]:
    runs = []
    for entry in study["runs"]:
        run = RunDirectory(folder.path / "runs" / entry["name"])
        try:
            summary = run.read("summary")
        except InputError as error:
            summary = {"state": "failed", "failure": str(error)}
        verdict = _verdict(summary)
        runs.append(
            entry
            | {
                "summary": summary,
                "verdict": verdict,
                "parameters": summary.get("parameters", {})
                if summary.get("state") == "finished"
                else {},
                "link": f"runs/{quote(entry['name'])}/report.html" if run.report.exists() else None,
            }
        )
    counts = {kind: sum(run["verdict"] == kind for run in runs) for kind in HEADLINES}
    names = list(dict.fromkeys(name for run in runs for name in run["parameters"]))
    return {"runs": runs, "counts": {kind: n for kind, n in counts.items() if n}, "names": names}


def _scenarios(path: Path, study: dict[str, Any]) -> dict[str, Any]:
    content = scenario_rows(path, study)
    figure = sweep_figure(content["runs"])
    return content | {"figure": figure and _inline(figure.savefig, dpi=90)}


def _run(run: RunDirectory) -> dict[str, Any]:
    from hpcfit.analysis.figure import save_figure
    from hpcfit.service.report import figures  # Matplotlib would slow every start

    summary, history = run.read("summary"), run.read("history").get("records", [])
    verdict, units = _verdict(summary), summary.get("units", {})
    arrays, free_from = _analysis(run) if verdict != "unfinished" else ({}, 0.0)
    drawn = {"history": figures.history_figure(history) if history else None}
    if arrays:
        labels = {kind: f"({unit})" for kind, unit in units.items() if unit}
        held_back = summary["forecast"]["held_back"]
        drawn["forecast"] = figures.forecast_figure(
            arrays, held_back, free_from, labels.get("time", "")
        )
        drawn["maps"] = figures.maps_figure(arrays, labels)
        if not run.picture.exists():
            values = ", ".join(f"{name} = {x:.4g}" for name, x in summary["parameters"].items())
            outcome = (
                f"FAILED: {summary['failure']}"
                if summary["failure"]
                else f"explains {summary['explained']:.2%} of the movie"
            )
            title = f"{summary['model']}: {outcome}\n{values}"
            save_figure(figures.overview_figure(title, arrays, history, free_from), run.picture)
    return {
        "summary": summary,
        "verdict": verdict,
        "headline": HEADLINES[verdict],
        "units": units,
        "parameters": summary.get("parameters") or (history[-1][2] if history else {}),
        "members": summary.get("members", [])[:MOST_MEMBERS],
        "figures": {
            name: _inline(figure.savefig, dpi=90) for name, figure in drawn.items() if figure
        },
        "movie": _movie(arrays) | {"start": figures.telling_frame(arrays["movie_model"])}
        if arrays and arrays["movie_model"][0].size > 1
        else None,
        "attempts": run.read("provenance").get("attempts", []),
    }


def _analysis(run: RunDirectory) -> tuple[dict[str, np.ndarray], float]:
    """Its arrays, and the time from which the model ran freely."""
    import netCDF4

    if not run.result.exists():
        return {}, 0.0
    try:
        with netCDF4.Dataset(run.result) as file:
            file.set_auto_mask(False)
            if "analysis" not in file.groups:
                return {}, 0.0
            arrays = {name: np.asarray(x[...]) for name, x in file["analysis"].variables.items()}
            arrays["caption"] = np.array(file["analysis"].caption)
            return arrays, float(file["time"][file.free_from])
    except (OSError, RuntimeError):
        raise InputError(f"{run.result}: truncated or damaged; copy it again") from None


def _inline(save: Any, **options: Any) -> str:
    buffer = io.BytesIO()
    save(buffer, format="png", **options)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _movie(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Each panel is one tall picture, with its frames one below the other."""
    from matplotlib import colormaps
    from PIL import Image

    panels = []
    for name, colours in COLOURS.items():
        values, low, high = arrays[f"movie_{name}"], 0.0, 1.0
        if name in ("hidden", "residual") and np.isfinite(values).any():
            high = max(float(np.nanquantile(np.abs(values[len(values) // 2 :]), 0.999)), 1e-9)
            low = -high if name == "residual" else 0.0
        levels = np.nan_to_num(
            np.rint(np.clip((values - low) / (high - low), 0, 1) * (LEVELS - 1)), nan=LEVELS
        )
        image = Image.fromarray(levels.astype(np.uint8).reshape(-1, values.shape[2]))
        palette = colormaps[colours](np.linspace(0, 1, LEVELS), bytes=True)[:, :3]
        image.putpalette([*palette.ravel().tolist(), 205, 205, 205])
        panels.append(
            {
                "name": name,
                "source": _inline(image.save, compress_level=3),
                "low": low,
                "high": high,
            }
        )
    _, height, width = values.shape
    times = [float(f"{time:.6g}") for time in arrays["shown"]]
    return {
        "panels": panels,
        "width": width,
        "height": height,
        "times": times,
        "caption": str(arrays["caption"]),
    }
