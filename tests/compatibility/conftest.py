"""These tests reach hpcfit only as its users do: by its public names and its command line."""

import logging
import os
import runpy
import signal
import sys
import zipfile

import pytest
from support.stored_runs import (
    ARCHIVE,
    STORED_PYTHON,
    STORED_ROOT,
    relocate,
    write_slurm_stand_ins,
)


@pytest.fixture(autouse=True)
def slurm(tmp_path_factory, monkeypatch):
    """The folder of the stand-ins for Slurm, which keep every test away from a real queue."""
    folder = write_slurm_stand_ins(tmp_path_factory.mktemp("slurm"))
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    return folder


@pytest.fixture
def stored(tmp_path):
    """Unpacks the inputs and the named folders of the archive, and returns the first of those."""

    def unpack(first, *others):
        wanted = tuple(f"{folder}/" for folder in (first, *others, "inputs"))
        with zipfile.ZipFile(ARCHIVE) as archive:
            archive.extractall(tmp_path, [n for n in archive.namelist() if n.startswith(wanted)])
        relocate(tmp_path, {STORED_ROOT: tmp_path, STORED_PYTHON: sys.executable})
        return tmp_path / first

    return unpack


@pytest.fixture
def command(monkeypatch, capsys):
    """Runs `python -m hpcfit` in this process, which saves starting Python and compiling again.

    Returns the standard output, or the standard error where a failing `status` is expected.
    """

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["hpcfit", *map(str, arguments)])
        capsys.readouterr()
        try:
            runpy.run_module("hpcfit", run_name="__main__")
            ended = 0
        except SystemExit as stop:
            ended = stop.code or 0
        printed = capsys.readouterr()
        assert ended == status, printed.err
        return printed.err if status else printed.out

    # Commands redirect the log and catch signals, which later tests must not inherit.
    logger = logging.getLogger("hpcfit")
    monkeypatch.setattr(logger, "handlers", list(logger.handlers))
    monkeypatch.setattr(logger, "propagate", logger.propagate)
    level = logger.level
    handlers = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR2)}
    yield run
    logger.setLevel(level)
    for number, handler in handlers.items():
        signal.signal(number, handler)
