"""The `hpcfit` command: parses, calls, prints."""

import sys

from hpcfit.errors import FitError, InputError, Stopped

EXIT_STATUS: dict[type[BaseException], int] = {InputError: 2, FitError: 1, OSError: 1, Stopped: 99}


def main() -> None:
    from hpcfit.cli.commands import app
    from hpcfit.cli.console import printable

    try:
        app(prog_name="hpcfit")
    except tuple(EXIT_STATUS) as error:
        print(f"hpcfit: {printable(str(error))}", file=sys.stderr)
        sys.exit(next(code for kind, code in EXIT_STATUS.items() if isinstance(error, kind)))
