"""The commands of the batch service."""

import json
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

import typer

from hpcfit.cli import console, options
from hpcfit.service.jobs.flags import with_further
from hpcfit.service.runs.update import clock

Cluster = Annotated[Path | None, typer.Option(metavar="PROFILE.toml", help="The cluster profile.")]
URGENCY = (
    "running",
    "cancelling",
    "queued",
    "unknown",
    "failed",
    "interrupted",
    "stopped",
    "cancelled",
    "finished",
)


def submit(
    sources: options.Sources,
    out: options.OutDirectory,
    cluster: Cluster = None,
    dx: options.Dx = None,
    dt: options.Dt = None,
    var: options.Var = None,
    frames: options.Frames = None,
    time_axis: options.TimeAxis = None,
    channel: options.Channel = None,
    position: options.Position = None,
    crop: options.Crop = None,
    signal: options.Signal = None,
    model: options.ModelName = None,
    guess: options.Guess = None,
    fix: options.Fix = None,
    free: options.Free = None,
    separate: options.Separate = None,
    members: options.MemberCount = None,
    devices: options.Devices = None,
    seed: options.Seed = None,
    settings: options.Set = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the script, and stop.")] = False,
) -> None:
    """Queue a fit, or a study of fits or scenarios; with no profile, run it in the background."""
    source, overrides = sources[0], with_further(options.job_overrides(locals()), sources[1:])
    from hpcfit.service.cluster import submission
    from hpcfit.service.cluster.profile import load_profile

    profile = load_profile(cluster) if cluster else None
    if dry_run:
        print(submission.script(source, out, overrides, profile))
    else:
        console.print_lines(submission.submit(source, out, overrides, profile))


def resume(run: options.Run, cluster: Cluster = None, model: options.ModelCode = None) -> None:
    """Submit again whatever is unfinished and idle, with its earlier profile or a new one."""
    from hpcfit.service.cluster import submission
    from hpcfit.service.cluster.profile import load_profile

    console.print_lines(submission.resume(run, load_profile(cluster) if cluster else None, model))


def cancel(run: options.Run) -> None:
    """Stop a run or a study until it is resumed. Its checkpoints are kept."""
    from hpcfit.service.cluster import status

    print(f"Cancelled {status.cancel(run)} run(s).")


def status(
    run: options.Run, as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False
) -> None:
    """Show the state of a run, a study or a folder of runs."""
    from hpcfit.service.cluster.status import find_runs, statuses

    runs = find_runs(run)
    rows = [found.as_json() for found in statuses(runs)]
    counts = Counter(row["state"] for row in rows)
    if as_json:
        own = rows[0] if runs[0].path == run else {"state": min(counts, key=URGENCY.index)}
        print(json.dumps({"format_version": 1, **own, "counts": counts, "runs": rows}, indent=1))
        return
    table = [
        ["run", "state", "stage", "loss", "restarts", "time left", "job", "cause"],
        *map(_cells, rows),
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    console.print_lines("  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table)
    if len(rows) > 1:
        print(", ".join(f"{count} {state}" for state, count in counts.items()))


def _cells(row: dict[str, Any]) -> list[str]:
    return [
        row["name"],
        row["state"],
        f"{row['stage']} ({row['progress']:.0%})" if row["stage"] else "-",
        "-" if row["loss"] is None else f"{row['loss']:.2e}",
        str(row["restarts"]),
        clock(row["seconds_left"]) if row["seconds_left"] else "-",
        row["job"] or "-",
        row["failure"] or "",
    ]


def logs(
    run: options.Run,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on until it ends.")] = False,
) -> None:
    """Print the log of a run or a study."""
    from hpcfit.service.cluster.logs import log_lines

    console.print_lines(log_lines(run, follow))


def gather(study: options.Run) -> None:
    """Write a study's results so far to results.nc and results.csv."""
    from hpcfit.service.cluster.gather import gather_study

    console.print_lines(map(str, gather_study(study)))
