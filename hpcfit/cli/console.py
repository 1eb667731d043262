"""What the commands print. A fit shows a progress bar on a terminal, and plain lines elsewhere."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from hpcfit.errors import STOPPED_STATUS, FitError, InputError, Stopped
from hpcfit.parallel.gpu_driver import explain_cuda_failures
from hpcfit.service.runs.update import Update, clock

EXIT_STATUS = {InputError: 2, FitError: 1, OSError: 1, Stopped: STOPPED_STATUS}
QUANTITIES = {  # of the physiology: each one's title, and the kind of its unit
    "apd50": ("APD50", "time"),
    "apd80": ("APD80", "time"),
    "speed": ("speed", "speed"),
    "speed_across": ("speed across", "speed"),
    "refractory_period": ("refractory period", "time"),
    "restitution_slope": ("restitution slope", ""),
    "wavelength": ("wavelength", "length"),
    "rotor_period": ("rotor period", "time"),
}


def printable(text: str) -> str:
    """One line, in which a file's name cannot pass for terminal commands."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def print_lines(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line), flush=True)


def report_failure(error: Exception) -> int:
    """Prints its message, and returns the exit status."""
    print(f"hpcfit: {printable(str(error))}", file=sys.stderr, flush=True)
    return next(status for kind, status in EXIT_STATUS.items() if isinstance(error, kind))


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):  # a closed pipe must not end a fit
            print(printable(record.getMessage()), file=sys.stderr, flush=True)


def log_to_console(quiet: bool = False) -> None:
    package = logging.getLogger("hpcfit")
    package.handlers = [_Lines(logging.WARNING if quiet else logging.INFO)]
    package.setLevel(logging.INFO)
    package.propagate = False
    explain_cuda_failures()


@contextlib.contextmanager
def progress_display(wanted: bool) -> Iterator[Callable[[Update], None]]:
    if not (wanted and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.fields[note]}"),
    )
    with Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=2
    ) as bar:
        task = bar.add_task("compiling", total=1, note="")

        def show(update: Update) -> None:
            left = f", {clock(update.seconds_left)} left" if update.seconds_left else ""
            note = f"loss {update.loss:.1e}{left}"
            bar.update(task, description=update.stage, completed=update.fraction, note=note)

        yield show


def outcome(summary: dict[str, Any]) -> list[str]:
    if "network" in summary:
        return [f"{name:<34}{value:.3g}" for name, value in summary["scores"].items()]
    members, minima = len(summary["members"]), summary["minima"]
    share = (
        "at least {:.2%} of each recording" if "recordings" in summary else "{:.2%} of the movie"
    )
    share = share.format(summary["explained"])
    lines = [f"{summary['model']}: the free run explains {share}"]
    lines.append(f"verdict: {summary['verdict']}")
    lines += _physiology(summary.get("physiology", {}), summary.get("units", {}))
    lines += _parameters(summary)
    for label, row in summary.get("recordings", {}).items():
        lines.append(f"recording {label}, {row['recording']}: {row['explained']:.2%} explained")
        lines += _parameters(row)
    if any((camera := summary.get("camera", {})).values()):
        lines.append("camera: blur {blur:.2f} pixels, exposure {exposure:.2f}".format(**camera))
    if scores := summary.get("model_scores"):
        lines.append(f"chosen from {' and '.join(scores)}, by their error on the recording")
    lines += [
        "early site at ({x:.4g}, {y:.4g}, {z:.4g}), at time {time:.4g}".format(**site)
        for site in summary.get("sites", ())
    ]
    lines += [
        "{sense} rotor at x = {x:.4g}, y = {y:.4g}".format(**rotor)
        for rotor in summary.get("waves", {}).get("rotors", ())
    ]
    # Most members are stopped early, so a lone one is no sign of a wrong minimum.
    if members > 1 and (agreeing := len(minima[0]["members"])) > 1:
        lines.append(f"{agreeing} of {members} members reached this minimum")
    return lines + [f"warning: {warning}" for warning in summary["warnings"]]


def _parameters(summary: dict[str, Any]) -> list[str]:
    errors = summary["standard_errors"]
    return [
        f"  {name:<11} {value:<14.7g}" + (f"+- {errors[name]:.2g}" if errors.get(name) else "")
        for name, value in summary["parameters"].items()
    ]


def _physiology(found: dict[str, Any], units: dict[str, str]) -> list[str]:
    lines = []
    for name, (title, kind) in QUANTITIES.items():
        if quantity := found.get(name):
            value = f"{quantity['value']:.4g} {units.get(kind, '')}"
            has_interval = quantity["low"] is not None
            interval = "95%: {low:.4g} to {high:.4g}".format(**quantity) if has_interval else ""
            lines.append(f"  {title:<18} {value:<14} {interval}".rstrip())
    if not lines:
        return []
    cycle = f" at a cycle of {found['cycle']:.4g} {units.get('time', '')}" if found["cycle"] else ""
    return [f"physiology{cycle.rstrip()}:", *lines, "parameters:"]


def restitution(rows: list[dict[str, Any]], level: float) -> list[str]:
    across = ["speed_across"] * ("speed_across" in rows[0])
    lines = [["cycle", f"APD{level:g}", "next beat", "speed", *["across"] * len(across), "rhythm"]]
    for row in rows:
        numbers = row["cycle"], *row["apd"], row["speed"], *(row[name] for name in across)
        lines.append([*("-" if x is None else f"{x:.4g}" for x in numbers), row["rhythm"]])
    return ["".join(f"{cell:<11}" for cell in line).rstrip() for line in lines]
