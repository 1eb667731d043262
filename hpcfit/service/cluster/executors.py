"""Hands runs to submitit: as Slurm jobs and arrays, or as background processes here."""

import contextlib
import hashlib
import io
import os
import platform
import re
import shlex
import signal
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import psutil
import submitit
from submitit.core.utils import FailedJobError, FailedSubmissionError
from submitit.slurm.slurm import _make_sbatch_string

from hpcfit.cache import cache_root
from hpcfit.cluster.task import run_submitted
from hpcfit.errors import InputError
from hpcfit.service.cluster.containers import launcher
from hpcfit.service.cluster.profile import Profile
from hpcfit.service.cluster.scheduler import max_array_size
from hpcfit.service.runs.directory import RunDirectory

LOGS = "slurm"
SLURM_THROTTLE = 64
A_YEAR = 525_600  # minutes


def check_name(root: Path) -> None:
    """Slurm and submitit expand these in the names of their logs."""
    if not str(root).isprintable() or set(str(root)) & set("%\\"):
        raise InputError(
            f"{root}: a submitted run's path cannot hold %, a backslash or a line break"
        )


def batch_script(
    root: Path,
    runs: Sequence[RunDirectory],
    inputs: set[Path],
    profile: Profile,
    throttle: int | None,
) -> str:
    """What `start_on_slurm` would submit, if one array held every run."""
    python, parameters = _sbatch_parameters(root, runs, inputs, profile, throttle)
    command = f"{python} -u -m submitit.core._submit {shlex.quote(str(root / LOGS))}"
    elements = len(runs) if len(runs) > 1 else None
    return _make_sbatch_string(command, root / LOGS, map_count=elements, **parameters)


def start_on_slurm(
    root: Path,
    runs: Sequence[RunDirectory],
    inputs: set[Path],
    profile: Profile,
    throttle: int | None,
) -> None:
    size, previous = max_array_size(), None
    if profile.container:
        cache_root().mkdir(parents=True, exist_ok=True)
    for first in range(0, len(runs), size):
        part = runs[first : first + size]
        python, parameters = _sbatch_parameters(root, part, inputs, profile, throttle)
        if previous:  # one array after another, so that the throttle holds over them all
            parameters["additional_parameters"]["dependency"] = f"afterany:{previous}"
        try:
            executor = submitit.SlurmExecutor(root / LOGS, python=python)
            executor.update_parameters(**parameters)
            with _quietly_and_outside_any_job(), executor.batch():
                jobs = [executor.submit(run_submitted, [str(run.path)], {}) for run in part]
        except (FailedJobError, FailedSubmissionError, RuntimeError) as error:
            raise InputError(
                f"Slurm refused the job: {'; '.join(str(error).splitlines())}"
            ) from None
        for run, job in zip(part, jobs, strict=True):
            record = {"executor": "slurm", "job": job.job_id, "name": parameters["job_name"]}
            run.write("submission", record | {"log": str(job.paths.stdout)})
        previous = jobs[0].job_id.partition("_")[0]


def start_locally(root: Path, runs: Sequence[RunDirectory], throttle: int | None) -> None:
    """`throttle` processes share out the runs."""
    executor = submitit.LocalExecutor(root / LOGS, python=shlex.join([sys.executable, "-P"]))
    executor.update_parameters(timeout_min=A_YEAR, stderr_to_stdout=True)
    gpus = {"CUDA_VISIBLE_DEVICES": os.environ.get("CUDA_VISIBLE_DEVICES")}  # submitit hides them
    lanes = min(throttle or 1, len(runs))
    for lane in (runs[index::lanes] for index in range(lanes)):
        with _detached():
            job = executor.submit(run_submitted, [str(run.path) for run in lane], gpus)
        born = psutil.Process(int(job.job_id)).create_time()
        for run in lane:
            record = {"executor": "local", "job": job.job_id, "host": platform.node(), "born": born}
            run.write("submission", record | {"log": str(job.paths.stdout)})


def _sbatch_parameters(
    root: Path,
    runs: Sequence[RunDirectory],
    inputs: set[Path],
    profile: Profile,
    throttle: int | None,
) -> tuple[str, dict[str, Any]]:
    """The command that starts Python, and submitit's parameters."""
    folders = [
        root,
        cache_root(),
        *(p for path in inputs for p in (path.parent, path.resolve().parent)),
    ]
    launch = launcher(profile.container, profile.gpus > 0, folders)
    hook = shlex.join([sys.executable, "-P", "-m", "hpcfit", "slurm"])
    setup = list(profile.setup)
    if profile.container:
        setup.append(f"export HPCFIT_CACHE={shlex.quote(str(cache_root()))}")
        setup.append("export USER=${USER:-$(id -un)}  # Charliecloud needs it")
    if profile.gpus:
        setup.append("export HPCFIT_REQUIRE_GPU=1")
    setup += [
        "set +e",
        "trap : TERM USR2  # outlive the fit, to requeue it",
        "export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK",
        f"runs=({shlex.join(str(run.path) for run in runs)})",
        "run=${runs[${SLURM_ARRAY_TASK_ID:-0}]}",
        f'{hook} enter "$run" --max-stalls {profile.max_stalls} || exit',
    ]
    extra = {name.replace("-", "_"): value for name, value in profile.sbatch.items()}
    gpus = ":".join(filter(None, ["gpu", profile.gpu_type, str(profile.gpus)]))
    slug = re.sub(r"[^A-Za-z0-9_.-]+", "_", root.name)[:24]
    parameters = {
        "job_name": f"hpcfit-{slug}-{hashlib.sha256(bytes(root)).hexdigest()[:6]}",
        "partition": profile.partition,
        "account": profile.account,
        "qos": profile.qos,
        "nodes": profile.nodes,
        "ntasks_per_node": profile.tasks_per_node,
        "cpus_per_task": max(1, profile.cpus // profile.tasks_per_node),
        "gres": gpus if profile.gpus else None,
        "mem": profile.memory,
        "time": profile.time,
        "signal_delay_s": min(profile.warning, 15 * profile.time),
        "wckey": None,
        "array_parallelism": throttle or SLURM_THROTTLE,
        "stderr_to_stdout": True,
        "setup": setup,
        "teardown": [f'exec {hook} leave "$run" $?'],
        "srun_args": ["--open-mode=append", *launch.srun_options],
        "additional_parameters": {"requeue": True} | extra,
    }
    return shlex.join(launch.python), parameters


@contextlib.contextmanager
def _quietly_and_outside_any_job() -> Iterator[None]:
    """An allocation's variables would leak into a job that is submitted from inside it."""
    site = {
        name: os.environ[name] for name in ("SLURM_CONF", "SLURM_CONF_SERVER") if name in os.environ
    }
    with submitit.helpers.clean_env(), contextlib.redirect_stderr(io.StringIO()):
        os.environ.update(site)
        yield


@contextlib.contextmanager
def _detached() -> Iterator[None]:
    """Children started here outlive the terminal, and keep none of the caller's pipes open."""
    saved = [os.dup(descriptor) for descriptor in range(3)]
    nowhere = os.open(os.devnull, os.O_RDWR)
    on_hangup = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        for descriptor in range(3):
            os.dup2(nowhere, descriptor)
        yield
    finally:
        signal.signal(signal.SIGHUP, on_hangup)
        for descriptor, copy in enumerate(saved):
            os.dup2(copy, descriptor)
        for descriptor in (nowhere, *saved):
            os.close(descriptor)
