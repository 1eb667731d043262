"""The list of commands."""

from typing import Annotated

import typer

from hpcfit.cli import batch_script, console, doctor, fitting, looking, service, training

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


def example(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the ready-made job files, or print one."""
    from hpcfit.service.jobs.examples import example_files, example_text

    if name:
        print(example_text(name), end="")
        return
    for known in example_files():
        comment = next(line for line in example_text(known).splitlines() if line.startswith("# "))
        print(f"{known:<22}{comment[2:]}")


for command in (
    fitting.fit,
    fitting.simulate,
    fitting.forecast,
    fitting.restitution,
    looking.inspect,
    looking.report,
    looking.analyse,
    looking.particles,
    looking.export,
    training.train,
    example,
    service.submit,
    service.status,
    service.logs,
    service.resume,
    service.cancel,
    service.gather,
    doctor.doctor,
):
    app.command()(command)
app.add_typer(batch_script.app, name="slurm")
