"""The `hpcfit` command: parses, calls, prints."""

import io
import sys


def main() -> None:
    from hpcfit.cli.commands import app
    from hpcfit.cli.console import EXIT_STATUS, report_failure

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="hpcfit")
    except tuple(EXIT_STATUS) as error:
        sys.exit(report_failure(error))
