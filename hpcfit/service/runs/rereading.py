"""Starts a run again if the release that began it read its recording wrongly."""

import logging
import re
import tempfile
from collections.abc import Iterable

from hpcfit.service.runs.directory import RunDirectory

SAMPLING = re.compile(r"recording: .*; (\d+ frames of [\d x]+ \w+; a frame every [\d.e+-]+)")

log = logging.getLogger(__name__)


def set_misread_checkpoints_aside(run: RunDirectory, description: Iterable[str]) -> None:
    """Every release has logged the recording's size and interval, on which checkpoints depend."""
    if not (run.log.is_file() and run.checkpoint_numbers()):
        return
    now = SAMPLING.findall("\n".join(description))
    before = SAMPLING.findall(run.log.read_text(errors="replace"))[-len(now) :]
    if now and len(before) == len(now) and sorted(before) != sorted(now):
        aside = tempfile.mkdtemp(prefix="checkpoints-misread-", dir=run.path)
        run.checkpoints.replace(aside)
        log.warning(
            "The recording was read as %s, and is now read as %s, so the fit starts again. Its "
            "checkpoints are kept in %s.",
            " and ".join(before),
            " and ".join(now),
            aside,
        )
