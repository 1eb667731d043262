"""The failures that hpcfit reports as one message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches

STOPPED_STATUS = 99


class InputError(ValueError):
    """A file, key or flag is unusable. The message names it and the remedy."""


class FitError(RuntimeError):
    """A computation ran and gave nothing usable."""


class Stopped(Exception):
    """A fit was asked to stop, and has saved its state."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: its nearest match, or the choices."""
    by_lower_case = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    if close:
        return f"did you mean '{by_lower_case[close[0]]}'?"
    return f"choose from {', '.join(by_lower_case.values())}"
