"""Collects a study's results, as far as they have come, into results.nc and results.csv."""

import contextlib
import csv
import json
from pathlib import Path
from typing import Any

from hpcfit.atomic import replacing
from hpcfit.errors import FitError, InputError
from hpcfit.service.cluster.status import RunStatus, find_runs, statuses
from hpcfit.service.planning.planned import SCENARIOS, kind_of
from hpcfit.service.runs.directory import RunDirectory
from hpcfit.service.runs.locks import locked

FORMAT_VERSION = 1
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def gather_study(path: Path) -> list[Path]:
    study = RunDirectory(path).read("study")
    if not study:
        raise InputError(f"{path}: not a study; a single run's results are in its summary.json")
    files = [path / "results.nc", path / "results.csv"]
    with locked(path, ".gather", "another process is gathering the results", timeout=120):
        pairs = zip(study["runs"], statuses(find_runs(path)), strict=True)
        rows = [_row(entry["settings"], status, kind_of(study)) for entry, status in pairs]
        names = dict.fromkeys(name for row in rows for name in row)
        columns = {name: [row.get(name) for row in rows] for name in names}
        with replacing(files[0]) as partial:
            _write_netcdf(partial, columns)
        with replacing(files[1]) as partial:
            _write_csv(partial, columns)
    return files


def gather_if_complete(run: Path) -> None:
    """The study of this run, if none of its runs is left to do: so it is gathered about once."""
    study = run.parent.parent
    with contextlib.suppress(InputError, FitError, OSError):  # `hpcfit gather` will report it
        # The last are the likeliest to be waiting.
        if RunDirectory(study).read("study") and all(map(_is_settled, find_runs(study)[::-1])):
            gather_study(study)


def _is_settled(run: RunDirectory) -> bool:
    try:
        return run.read("summary").get("state") in ("finished", "failed") or bool(
            run.read("cancelled")
        )
    except InputError:  # a damaged run is listed as failed
        return True


def _row(settings: dict[str, Any], status: RunStatus, kind: str) -> dict[str, Any]:
    """Only a finished run has results: a failed fit's numbers must not pass for them."""
    report, summary = status.as_json(), status.summary
    # A job that gathers as it ends is still in the queue, so its summary knows better.
    state = "failed" if summary.get("state") == "failed" else status.state
    result = summary if state == "finished" else {}
    row = {"run": report["name"], "state": state, "failure": summary.get("failure") or ""}
    row |= {
        key: value if _is_number(value) or isinstance(value, str) else json.dumps(value)
        for key, value in settings.items()
    }
    row["restarts"] = report["restarts"]
    if kind == SCENARIOS:
        from hpcfit.service.runs.scenario_files import FORECAST, OUTCOMES  # pydantic is slow

        row |= {name: result.get("outcomes", {}).get(name) for name in OUTCOMES}
        file = f"runs/{report['name']}/{FORECAST}" if result else ""
        return row | {"forecast": file, "warnings": " ".join(result.get("warnings", ()))}
    row |= {"model": result.get("model", "")}
    return (
        row | {key: result.get(key) for key in ("loss", "explained")} | result.get("parameters", {})
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _write_netcdf(path: Path, columns: dict[str, list[Any]]) -> None:
    import netCDF4
    import numpy as np

    with netCDF4.Dataset(path, "w") as file:
        file.format_version = FORMAT_VERSION
        file.createDimension("run", len(columns["run"]))
        for name, values in columns.items():
            if all(value is None or _is_number(value) for value in values):
                file.createVariable(name, "f8", "run")[:] = np.array(values, float)
            else:
                text = ["" if value is None else str(value) for value in values]
                file.createVariable(name, str, "run")[:] = np.array(text, object)


def _write_csv(path: Path, columns: dict[str, list[Any]]) -> None:
    def as_text(value: Any) -> Any:
        """A spreadsheet would otherwise run it."""
        return f"'{value}" if isinstance(value, str) and value.startswith(FORMULA_STARTS) else value

    with path.open("w", newline="", encoding="utf-8") as file:
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        csv.writer(file).writerows([as_text(value) for value in row] for row in rows)
