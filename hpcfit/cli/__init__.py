"""The `hpcfit` command: parses, calls, prints."""

import atexit
import gc
import io
import sys


def main() -> None:
    _collect_garbage_less()
    from hpcfit.cli.commands import app
    from hpcfit.cli.console import EXIT_STATUS, report_failure

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="hpcfit")
    except tuple(EXIT_STATUS) as error:
        sys.exit(report_failure(error))


def _collect_garbage_less() -> None:
    """Full collections walk all that JAX imports, which costs a second at the start and the exit.

    Young objects are collected as usual, so that arrays caught in a cycle are still freed soon.
    """
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)
