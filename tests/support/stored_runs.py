"""Moves stored runs between folders, and stands in for Slurm around their jobs."""

import pickle
import pickletools
import struct
from pathlib import Path

import netCDF4
import numpy as np

ARCHIVE = Path(__file__).parents[1] / "data" / "release-7738b1a.zip"
FORECAST = {"frames": 48, "every": 6}  # longer than the camera's cycle
STORED_ROOT = "/stored-runs"
STORED_PYTHON = "/stored-python"
JOB_NUMBER = "7"
TEXT_SUFFIXES = (".html", ".json", ".log", ".sh", ".toml")
SLURM_STAND_INS = {
    "sbatch": f"echo Submitted batch job {JOB_NUMBER}",
    "scancel": 'echo "$@" >> "$0.calls"',
    "scontrol": "echo MaxArraySize = 1001",
    "squeue": 'printf %s "$QUEUE_LISTING"',
    "srun": 'while [ "$1" != "$TASK_PYTHON" ]; do shift || exit; done; exec "$@"',
}


def relocate(folder, replacements):
    """Replaces paths in the text files and the queued pickles under `folder`."""

    def replaced(text):
        for old, new in replacements.items():
            text = text.replace(str(old), str(new))
        return text

    for path in folder.rglob("*"):
        if path.suffix == ".pkl":
            path.write_bytes(_with_strings(path.read_bytes(), replaced))
        elif path.suffix in TEXT_SUFFIXES:
            path.write_text(replaced(path.read_text()))


def _with_strings(pickled, replaced):
    """Loading and dumping again would swap the stored function's name for its present one."""
    operations = list(pickletools.genops(pickled))
    ends = [start for _, _, start in operations[1:]] + [len(pickled)]
    pieces = []
    for (operation, argument, start), end in zip(operations, ends, strict=True):
        if isinstance(argument, str) and replaced(argument) != argument:
            text = replaced(argument).encode()
            pieces.append(pickle.BINUNICODE + struct.pack("<I", len(text)) + text)
        elif operation.name != "FRAME":  # frames are optional, and state their old length
            pieces.append(pickled[start:end])
    return b"".join(pieces)


def write_slurm_stand_ins(folder):
    """Returns `folder`, to go first on the PATH."""
    for name, script in SLURM_STAND_INS.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    return folder


def read_variable(path, name):
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return np.asarray(file[name][...])
