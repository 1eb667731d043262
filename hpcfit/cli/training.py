"""The command that trains a network."""

import contextlib
import enum
from typing import Annotated

import typer

from hpcfit.cli import console, options
from hpcfit.cli.fitting import fit_here
from hpcfit.cli.service import Cluster
from hpcfit.cluster.signals import StopRequest
from hpcfit.service.cluster.distributed import Processes
from hpcfit.service.runs.directory import RunDirectory


class Network(enum.StrEnum):
    PRIOR = "prior"
    PHASE_PRIOR = "phase-prior"
    ENCODER = "encoder"


def train(
    network: Annotated[Network, typer.Argument(help="Which network to train.")],
    out: options.OutDirectory,
    gpu_sized: Annotated[
        bool, typer.Option("--gpu-sized", help="Start from the larger recipe.")
    ] = False,
    cluster: Cluster = None,
    devices: options.Devices = None,
    seed: options.Seed = None,
    settings: options.Set = None,
) -> None:
    """Train a network, here or on a cluster, into DIR/weights.npz. The same command resumes."""
    from hpcfit.service.jobs.examples import example_files
    from hpcfit.service.jobs.flags import as_overrides

    recipe = example_files()[f"train-{network}{'-gpu' * gpu_sized}"]
    given = options.assignments("--set", settings)
    overrides = as_overrides(settings=given, devices=devices, seed=seed)
    if cluster:
        from hpcfit.service.cluster import submission
        from hpcfit.service.cluster.profile import load_profile

        console.print_lines(submission.submit(recipe, out, overrides, load_profile(cluster)))
        return
    signalled, team = StopRequest(), Processes.find(None, None, None)
    with contextlib.suppress(OSError):
        RunDirectory(out).remove("cancelled")
    fit_here(recipe, overrides, out, team, signalled)
