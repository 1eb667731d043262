"""The commands that compute. Each imports what it needs, so that the others start quickly."""

import contextlib
import json
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from hpcfit.cli import console, options
from hpcfit.cluster.signals import StopRequest
from hpcfit.errors import FitError, InputError
from hpcfit.service.cluster.distributed import Processes
from hpcfit.service.jobs.flags import with_further
from hpcfit.service.runs.directory import RunDirectory


def fit(
    sources: options.Sources,
    out: options.OutDirectory,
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
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the plan and its memory, and stop.")
    ] = False,
    processes: Annotated[
        int | None, typer.Option(help="How many share the fit; under Slurm, its tasks.")
    ] = None,
    process_id: Annotated[int | None, typer.Option(help="This one's number, from 0.")] = None,
    coordinator: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where process 0 listens.")
    ] = None,
) -> None:
    """Recover a model's parameters and hidden state. The same command again resumes."""
    source, overrides = sources[0], with_further(options.job_overrides(locals()), sources[1:])
    if dry_run:
        from hpcfit.service.jobs.job_files import load_job
        from hpcfit.service.starting import prepare

        console.print_lines(prepare(load_job(source, overrides)).describe())
        return
    signalled, team = StopRequest(), Processes.find(processes, process_id, coordinator)
    with contextlib.suppress(OSError):
        RunDirectory(out).remove("cancelled")
    fit_here(source, overrides, out, team, signalled)


def fit_here(
    source: Path,
    overrides: dict[str, Any],
    out: Path,
    processes: Processes,
    signalled: StopRequest,
    note_failure: bool = False,
) -> None:
    from hpcfit.service.cluster.taking_part import take_part
    from hpcfit.service.jobs.job_files import load_job

    leader, run = processes.index == 0, RunDirectory(out)
    console.log_to_console(quiet=not leader)
    try:
        with console.progress_display(leader) as show:
            result = take_part(load_job(source, overrides), out, processes, signalled, show)
    except (InputError, FitError) as error:
        if note_failure and leader and not run.is_owned():
            with contextlib.suppress(OSError, InputError):
                run.note_failure(str(error))
        if processes.count > 1:
            # A normal exit waits at a barrier for processes that may be dead or still computing.
            status = console.report_failure(error)
            sys.stdout.flush()
            os._exit(status)
        raise
    if leader:
        report = [f"report: {run.report}"] * run.report.exists()
        console.print_lines([*console.outcome(result.summary), *report])


def simulate(
    job: Annotated[
        Path, typer.Argument(metavar="JOB", help="A job .toml with a [simulate] table.")
    ],
    out: options.OutFile,
    seed: options.Seed = None,
    settings: options.Set = None,
) -> None:
    """Write the recording that a job file describes."""
    from hpcfit.service import api

    overrides = options.assignments("--set", settings) | ({} if seed is None else {"seed": seed})
    api.simulate(job, out, settings=overrides)


def forecast(
    run: options.Run,
    frames: Annotated[int, typer.Option(metavar="N", help="How far past the last fitted frame.")],
    out: options.OutFile,
    every: Annotated[int, typer.Option(metavar="K", help="Keep frames K, 2K, ... N.")] = 1,
    scenario: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="Stimuli, lesions and scaled parameters."),
    ] = None,
    members: Annotated[
        int | None, typer.Option(help="How many runs give v_spread; 8 under a scenario, else 0.")
    ] = None,
    model: options.ModelCode = None,
) -> None:
    """Let a fitted model run on, freely or under a scenario."""
    from hpcfit.service import api

    api.forecast(
        run, out, frames=frames, every=every, model=model, scenario=scenario, members=members
    )


def restitution(
    run: options.Run,
    cycles: Annotated[
        list[str], typer.Option(metavar="400,300,200", help="In the recording's unit of time.")
    ],
    level: Annotated[float, typer.Option(help="The percentage of repolarisation.")] = 80,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    model: options.ModelCode = None,
) -> None:
    """Pace a fitted model at other rates, and print its durations and speeds."""
    from hpcfit.service.results.result import load

    try:
        lengths = list(map(float, options.names(cycles)))
    except ValueError:
        raise InputError("--cycles: give numbers with commas between, as in 400,300,200") from None
    rows = load(run).restitution(lengths, level=level, model=model)
    print(json.dumps(rows, indent=1) if as_json else "\n".join(console.restitution(rows, level)))
