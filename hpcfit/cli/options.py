"""The flags that fill in a job."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hpcfit.errors import InputError

Source = Annotated[Path, Argument(metavar="INPUT", help="A recording, or a job .toml.")]
Sources = Annotated[
    list[Path],
    Argument(metavar="INPUT...", help="A recording or a job .toml, and any more of that tissue."),
]
Run = Annotated[Path, Argument(metavar="DIR", help="A run directory.")]
OutDirectory = Annotated[Path, Option(metavar="DIR", help="The run directory.")]
OutFile = Annotated[Path, Option(metavar="FILE.nc", help="The file to write.")]
Dx = Annotated[float | None, Option(help="Pixel size, if the file does not give it.")]
Dt = Annotated[float | None, Option(help="Frame interval, if the file does not give it.")]
Var = Annotated[str | None, Option(metavar="NAME", help="The variable that holds the movie.")]
Frames = Annotated[
    str | None, Option(metavar="A:B[:STEP]", help="Use frames A to B - 1, counted from 0.")
]
Channel = Annotated[
    str | None, Option(metavar="N", help="One channel, from 0 or by name; or a ratio, as 0/1.")
]
Position = Annotated[str | None, Option(metavar="N", help="One stage position, from 0.")]
Crop = Annotated[
    str | None, Option(metavar="Y0:Y1,X0:X1", help="Use these rows and columns, from 0.")
]
Signal = Annotated[
    str | None,
    Option(metavar="KIND", help="voltage, calcium, motion, unipolar, bipolar or activation."),
]
TimeAxis = Annotated[int | None, Option(help="0 if time comes first in the file, -1 if last.")]
ModelName = Annotated[
    str | None,
    Option(
        "--model",
        metavar="NAME|FILE",
        help="aliev-panfilov, mitchell-schaeffer, fenton-karma, bueno-orovio, or a .cellml, .mmt "
        "or .py file. By default, the fit chooses.",
    ),
]
ModelCode = Annotated[
    Path | None,
    Option("--model", metavar="FILE.py", help="Execute this file, the model that was fitted."),
]
Guess = Annotated[
    list[str] | None, Option(metavar="D=0.001,k=8", help="Start the first member here.")
]
Fix = Annotated[list[str] | None, Option(metavar="k=8", help="Hold parameters at these values.")]
Free = Annotated[
    list[str] | None, Option(metavar="b", help="Also fit these: tied ones, or a model file's.")
]
Separate = Annotated[
    list[str] | None,
    Option(metavar="tau_close", help="Give each of several recordings its own value of these."),
]
MemberCount = Annotated[int | None, Option("--members", help="How many starts to try.")]
Devices = Annotated[int | None, Option(help="How many GPUs, or else CPU devices, to use.")]
Seed = Annotated[int | None, Option(help="Seeds everything that is random.")]
Set = Annotated[
    list[str] | None, Option("--set", metavar="TABLE.KEY=VALUE", help="Set any job key.")
]


def names(flags: list[str] | None) -> list[str]:
    return [part.strip() for flag in flags or () for part in flag.split(",") if part.strip()]


def assignments(flag: str, items: list[str] | None) -> dict[str, Any]:
    """Each value is read as TOML, or else taken as text."""
    values = {}
    for item in items or ():
        key, equals, text = (part.strip() for part in item.partition("="))
        if not (key and equals):
            raise InputError(f"{flag}: '{item}' should be NAME=VALUE, with a point for decimals")
        try:
            values[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[key] = text
    return values


def job_overrides(given: dict[str, Any]) -> dict[str, Any]:
    """From a command's arguments by name."""
    from hpcfit.service.jobs.flags import KEYS, as_overrides

    return as_overrides(
        assignments("--guess", names(given["guess"])),
        assignments("--fix", names(given["fix"])),
        names(given["free"]),
        assignments("--set", given["settings"]),
        names(given.get("separate")),
        **{name: given[name] for name in KEYS},
    )
