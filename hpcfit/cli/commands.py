"""Each command imports what it needs, so that the quick ones stay quick."""

from pathlib import Path
from typing import Annotated

import typer

from hpcfit.cli import console, options
from hpcfit.cluster.signals import StopRequest

app = typer.Typer(
    help="Fit differentiable cardiac simulations to voltage movies.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        import importlib.metadata

        print(f"hpcfit {importlib.metadata.version('hpcfit')}")
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    console.log_to_console()


@app.command()
def fit(
    source: options.Source,
    out: options.OutDirectory,
    dx: options.Dx = None,
    dt: options.Dt = None,
    var: options.Var = None,
    frames: options.Frames = None,
    model: options.ModelName = None,
    guess: options.Guess = None,
    fix: options.Fix = None,
    free: options.Free = None,
    members: options.MemberCount = None,
    devices: options.Devices = None,
    seed: options.Seed = None,
    settings: options.Set = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the mesh and memory, and stop.")
    ] = False,
) -> None:
    """Recover a model's parameters and hidden state. The same command again resumes."""
    overrides = options.job_overrides(locals())
    stop_requested = StopRequest()
    from hpcfit.runs.job_files import load_job

    job = load_job(source, overrides)
    from hpcfit.runs.fitting import describe_plan, run_fit

    if dry_run:
        print("\n".join(map(console.printable, describe_plan(job))))
        return
    with console.progress_display(True) as show:
        result = run_fit(job, out, show, stop_requested)
    print(console.outcome(result.summary))


@app.command()
def simulate(
    job: Annotated[
        Path, typer.Argument(metavar="JOB", help="A job .toml with a [simulate] table.")
    ],
    out: options.OutFile,
    seed: options.Seed = None,
    settings: options.Set = None,
) -> None:
    """Write the recording that a job file describes."""
    from hpcfit.runs import api

    overrides = options.assignments("--set", settings) | ({} if seed is None else {"seed": seed})
    api.simulate(job, out, settings=overrides)


@app.command()
def forecast(
    run: options.Run,
    frames: Annotated[int, typer.Option(metavar="N", help="How far past the last fitted frame.")],
    out: options.OutFile,
    every: Annotated[int, typer.Option(metavar="K", help="Keep frames K, 2K, ... N.")] = 1,
) -> None:
    """Let a fitted model run on freely."""
    from hpcfit.runs import api

    api.forecast(run, out, frames=frames, every=every)


@app.command()
def example(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the ready-made job files, or print one."""
    from hpcfit.runs.examples import example_files, example_text

    if name:
        print(example_text(name), end="")
        return
    for known in example_files():
        comment = next(line for line in example_text(known).splitlines() if line.startswith("# "))
        print(f"{known:<22}{comment[2:]}")
