"""Runs the installed command as a user would."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

HPCFIT = str(Path(sys.executable).with_name("hpcfit"))


def hpcfit(*arguments, status=0, env=None, **options):
    command, environment = [HPCFIT, *map(str, arguments)], os.environ | (env or {})
    done = subprocess.run(
        command, capture_output=True, text=True, env=environment, timeout=900, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


@contextlib.contextmanager
def started(*arguments):
    command = [HPCFIT, *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, seconds=900, interval=0.02, explain=lambda: ""):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting\n{explain()}"
        time.sleep(interval)
    return value


def summary(run):
    path = Path(run, "summary.json")
    return json.loads(path.read_text()) if path.exists() else {}


def newest_checkpoint(run):
    names = (path.name for path in Path(run, "checkpoints").glob("*"))
    return max((int(name) for name in names if name.isdigit()), default=-1)


def free_ports(count):
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.socket()) for _ in range(count)]
        for probe in probes:
            probe.bind(("127.0.0.1", 0))
        return [probe.getsockname()[1] for probe in probes]


def host_is_loopback():
    """Slurm's daemons and JAX's CPU collectives bind what the host's name resolves to."""
    return socket.gethostbyname(socket.gethostname()).startswith("127.")
