"""Slurm's own commands. None needs accounting."""

import os
import re
import subprocess
from collections.abc import Collection
from typing import NamedTuple

from hpcfit.errors import FitError

WAITING = ("PENDING", "REQUEUED", "REQUEUE_HOLD", "REQUEUE_FED", "CONFIGURING", "SUSPENDED")
LIVE = (*WAITING, "RUNNING", "COMPLETING", "SIGNALING", "STOPPED", "RESIZING", "STAGE_OUT")


class QueueEntry(NamedTuple):
    state: str
    reason: str
    name: str


def slurm(*command: str, tolerated: str | None = None) -> str:
    # These variables would filter or reformat the answer.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", env=environment, timeout=120
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise FitError(
            f"cannot run {command[0]} ({error}); use a login node of the cluster"
        ) from None
    if done.returncode and not (tolerated and tolerated in done.stderr):
        raise FitError(f"{command[0]} failed: {done.stderr.strip()}")
    return done.stdout


def queue(job_ids: Collection[str]) -> dict[str, QueueEntry]:
    """Those of these jobs that Slurm still remembers, with the other elements of their arrays."""
    if not job_ids:
        return {}
    arrays = ",".join(sorted({job_id.partition("_")[0] for job_id in job_ids}))
    options = "--noheader", "--array", "--states=all", "--format=%i|%T|%r|%j", f"--jobs={arrays}"
    lines = slurm("squeue", *options, tolerated="Invalid job id").splitlines()
    rows = (line.split("|", 3) for line in lines)
    return {row[0]: QueueEntry(*row[1:]) for row in rows if len(row) == 4}


def max_array_size() -> int:
    """Slurm bounds the indices by MaxArraySize, and their number by max_array_tasks."""
    limits = re.findall(
        r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", slurm("scontrol", "show", "config")
    )
    return max(1, min(map(int, limits), default=1000))


def own_job_id() -> str:
    """An array's last element has the array's own number, which would address all of them."""
    if "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ["SLURM_JOB_ID"]
