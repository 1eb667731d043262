"""The `hpcfit` command: parses, calls, prints."""

import sys


def main() -> None:
    from hpcfit.cli.commands import app
    from hpcfit.cli.console import EXIT_STATUS, report_failure

    try:
        app(prog_name="hpcfit")
    except tuple(EXIT_STATUS) as error:
        sys.exit(report_failure(error))
