"""The commands that a batch script calls."""

from pathlib import Path
from typing import Annotated

import typer

from hpcfit.cli import options
from hpcfit.cli.fitting import fit_here
from hpcfit.cluster.signals import StopRequest, stop_marker
from hpcfit.errors import Stopped
from hpcfit.service.cluster.distributed import Processes
from hpcfit.service.runs.directory import RunDirectory

app = typer.Typer(
    help="Steps of a batch script; see 'hpcfit example fit.sbatch'.", no_args_is_help=True
)


@app.command()
def enter(
    run: options.Run,
    max_stalls: Annotated[
        int, typer.Option(min=1, help="Starts in a row that may save nothing.")
    ] = 5,
) -> None:
    """Before the fit: fails if the job was cancelled, or is making no progress."""
    from hpcfit.service.cluster import hooks

    hooks.enter(run, max_stalls)


@app.command()
def leave(run: options.Run, status: int) -> None:
    """After the fit: requeues the job if it should go on, and exits with STATUS."""
    from hpcfit.service.cluster import gather, hooks

    if hooks.leave(run, status):
        gather.gather_if_complete(run)
    raise typer.Exit(status)


@app.command("next", hidden=True)
def next_run(
    lane: Path,
    max_stalls: Annotated[int, typer.Option()],
    status: Annotated[int | None, typer.Argument()] = None,
) -> None:
    """Leaves a submitted job's run, which ended with STATUS, and prints the next that it enters."""
    from hpcfit.service.cluster import lanes

    print(lanes.next_run(lane, status, max_stalls) or "")


@app.command(hidden=True)
def task(path: options.Run) -> None:
    """Does a submitted run's work. With no one watching, it leaves any refusal in the summary."""
    signalled = StopRequest(stop_marker(path))
    run, processes = RunDirectory(path), Processes.find(None, None, None)
    if run.read("cancelled"):
        raise Stopped(f"{path}: cancelled")
    from hpcfit.service.runs.scenario_files import is_scenario_run

    if not is_scenario_run(run):
        fit_here(run.job, {}, path, processes, signalled, note_failure=True)
    elif processes.index == 0:  # a forecast is not shared out
        from hpcfit.service.scenario_run import run_scenario

        run_scenario(run, signalled)


@app.command(hidden=True)
def examine(folder: Path, outside: Annotated[bool, typer.Option("--outside")] = False) -> None:
    """Runs a submitted doctor's checks: a task's, or those outside any container."""
    from hpcfit.service.doctor import examination

    (examination.in_the_script if outside else examination.in_a_task)(folder)
