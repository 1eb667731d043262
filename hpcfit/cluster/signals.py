"""Turns a request to stop into a flag, which the fit reads between chunks of work."""

import signal
from types import FrameType

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR2, signal.SIGINT)


class StopRequest:
    """Listens from its creation on. A second Ctrl-C ends the process without waiting."""

    def __init__(self) -> None:
        self._requested = False
        for number in STOP_SIGNALS:
            signal.signal(number, self._note)

    def __call__(self) -> bool:
        return self._requested

    def _note(self, number: int, _: FrameType | None) -> None:
        self._requested = True
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
