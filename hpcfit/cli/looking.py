"""The commands that prepare input and show results."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hpcfit.cli import console, options


def _job(source: Path, given: dict[str, Any]) -> Any:
    from hpcfit.service.jobs.flags import READING, as_overrides
    from hpcfit.service.jobs.job_files import load_job

    flags = {name: given[name] for name in READING}
    settings = options.assignments("--set", given["settings"])
    return load_job(source, as_overrides(settings=settings, **flags))


def inspect(
    source: options.Source,
    out: Annotated[
        Path | None, Option(metavar="FILE.png", help="By default, INPUT's name here.")
    ] = None,
    dx: options.Dx = None,
    dt: options.Dt = None,
    var: options.Var = None,
    frames: options.Frames = None,
    time_axis: options.TimeAxis = None,
    channel: options.Channel = None,
    position: options.Position = None,
    crop: options.Crop = None,
    signal: options.Signal = None,
    settings: options.Set = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show what a fit would read and decide, with a picture."""
    from hpcfit.service import inspecting

    picture = out or Path(f"{source.resolve().stem}-inspected.png")
    inspection = inspecting.inspect(_job(source, locals()), picture)
    if as_json:
        print(json.dumps(inspection.facts, indent=2, allow_nan=False))
    else:
        console.print_lines(inspection.lines)


def analyse(
    source: options.Source,
    out: options.OutFile,
    dx: options.Dx = None,
    dt: options.Dt = None,
    var: options.Var = None,
    frames: options.Frames = None,
    time_axis: options.TimeAxis = None,
    channel: options.Channel = None,
    position: options.Position = None,
    crop: options.Crop = None,
    signal: options.Signal = None,
    settings: options.Set = None,
) -> None:
    """Measure activation, APD, speed, phase and cores in a recording or a forecast."""
    from hpcfit.service import analysing

    console.print_lines(analysing.analyse(_job(source, locals()), out))


def report(run: options.Run) -> None:
    """Write DIR/report.html, for a run in any state or for a study."""
    from hpcfit.service.report.page import write_report

    console.print_lines([str(write_report(run))])


def export(
    source: Annotated[Path, Argument(metavar="INPUT", help="A run directory, or a .nc file.")],
    out: Annotated[Path, Option(metavar="FILE.pvd", help="Its frames go in a folder beside it.")],
    every: Annotated[int, Option(min=1, metavar="K", help="Keep every Kth frame.")] = 1,
) -> None:
    """Write a VTK time series for ParaView."""
    from hpcfit.service.exporting import export_series

    console.print_lines([f"{out}: {export_series(source, out, every)} frame(s)"])


def particles(
    mesh: Annotated[
        Path, Argument(metavar="MESH", help="A closed STL, PLY, OBJ, VTK or VTP; or 'biventricle'.")
    ],
    spacing: Annotated[float, Option(help="Between particles, in the mesh's own units.")],
    out: options.OutFile,
    labels: Annotated[
        str | None, Option(metavar="NAME", help="An array that labels the faces.")
    ] = None,
    epi: Annotated[
        list[str] | None, Option(metavar="2", help="Its values on the epicardium.")
    ] = None,
    endo: Annotated[list[str] | None, Option(metavar="3,4", help="And on the endocardium.")] = None,
    helix: Annotated[
        tuple[float, float], Option(metavar="ENDO EPI", help="The fibres' angles, in degrees.")
    ] = (-70, 80),
    relax: Annotated[int, Option(min=0, max=10_000, help="Relaxation steps.")] = 50,
) -> None:
    """Fill a heart's surface with particles, and give them fibres."""
    from hpcfit.errors import InputError
    from hpcfit.geometry.cloud import Face
    from hpcfit.service.anatomy import make_particles

    try:
        epicardium, endocardium = ([int(x) for x in options.names(flag)] for flag in (epi, endo))
    except ValueError:
        raise InputError("--epi and --endo take whole numbers, as in --endo 3,4") from None
    meaning = {Face.EPICARDIUM: epicardium, Face.ENDOCARDIUM: endocardium}
    console.print_lines(make_particles(mesh, spacing, out, labels, meaning, helix, relax))
