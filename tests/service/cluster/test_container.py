"""The project's own image, built without a Docker engine, under Slurm and Charliecloud."""

import getpass
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support.cases import ROOT, worst_error
from support.commands import summary
from support.slurm import require, require_programs

pytestmark = pytest.mark.xdist_group("container")


def test_the_image_precompiles_modules_that_exist():
    script = (ROOT / "containers" / "install.sh").read_text()
    (imports,) = re.findall(r"python -c '([^']*)'", script)
    done = subprocess.run([sys.executable, "-c", imports], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def image(tmp_path):
    require_programs("mmdebstrap", "ch-image", "ch-run")
    sources = [Path("/etc/apt/sources.list.d/debian.sources"), Path("/etc/apt/sources.list")]
    sources = [path for path in sources if path.exists()]
    require(
        sources and Path("/etc/debian_version").exists(),
        "the base image is made from Debian's sources",
    )
    # ch-image needs the system's own Python.
    environment = os.environ | {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "USER": getpass.getuser()}
    environment |= {"CH_IMAGE_STORAGE": str(tmp_path / "storage"), "CH_IMAGE_CACHE": "disabled"}

    def run(*command):
        done = subprocess.run(
            list(map(str, command)), env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]

    trusted = Path("/usr/local/share/ca-certificates")
    hooks = [f"--customize-hook=copy-in {trusted} {trusted.parent}"] * trusted.is_dir()
    run(
        "mmdebstrap",
        "--variant=apt",
        "--skip=output/dev",
        *hooks,
        "",
        tmp_path / "base.tar",
        sources[0],
    )
    run("ch-image", "import", tmp_path / "base.tar", "base")
    arguments = "--build-arg=BASE=base", "--build-arg=ACCELERATOR=cpu"
    run(
        "ch-image",
        "build",
        *arguments,
        "-f",
        ROOT / "containers" / "Containerfile",
        "-t",
        "hpcfit",
        ROOT,
    )
    return tmp_path / "storage" / "img" / "hpcfit"


@pytest.mark.long
def test_a_fit_in_the_projects_image_survives_preemption(
    image, slurm, tmp_path, job, undisturbed, profile
):
    run, container = tmp_path / "run", f'[container]\nruntime = "charliecloud"\nimage = "{image}"'
    slurm.hpcfit("submit", job, "--out", run, "--cluster", profile(container))
    with slurm.in_mid_fit(run) as (task,):
        assert task.cmdline()[0] == "/opt/hpcfit/bin/python"
        slurm.preempt(task.environ()["SLURMD_NODENAME"])
    slurm.drain(run)
    assert (summary(run)["state"], summary(run)["restarts"]) == ("finished", 1), slurm.hpcfit(
        "logs", run
    ).stdout
    assert json.loads((run / "provenance.json").read_text())["attempts"][1]["solver"] == "fused"
    assert (
        worst_error(summary(run)["parameters"], summary(job.parent / "undisturbed")["parameters"])
        < 1e-3
    )
