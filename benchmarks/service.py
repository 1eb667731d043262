"""What running as a service costs: stopping, checkpoints, status, and large ensembles."""

import argparse
import json
import os
import signal
import subprocess
import tempfile
import time
from pathlib import Path

from hpcfit.service.runs.directory import RunDirectory

JOBS = Path(__file__).parents[1] / "jobs"


def hpcfit(*arguments: object) -> subprocess.Popen[bytes]:
    command = ["hpcfit", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def summary(run: Path) -> dict:
    return json.loads((run / "summary.json").read_text()) if (run / "summary.json").exists() else {}


def stopping(folder: Path) -> None:
    """On the paper's bulk, with signals at several moments of each method."""
    bulk, job = folder / "bulk.nc", JOBS / "paper-3d.toml"
    hpcfit("simulate", job, "--out", bulk, "--set", "simulate.observe=all").wait()
    methods = {
        "default": (
            bulk,
            "--members",
            1,
            "--guess",
            "D=0.0012,k=7.4,a=0.11,eps0=0.0185,mu1=0.16,mu2=0.14",
        ),
        "adam": (job, "--set", f"recording.path={bulk}"),
    }
    for name, arguments in methods.items():
        delays = []
        for moment in (4, 9, 13):
            fit = hpcfit("fit", *arguments, "--out", folder / name)
            time.sleep(moment)
            fit.send_signal(signal.SIGTERM)
            began = time.perf_counter()
            if fit.wait() == 99:
                delays.append(f"{time.perf_counter() - began:.1f}")
        print(f"signal to exit, {name}: {', '.join(delays)} s", flush=True)


def checkpoints(folder: Path) -> None:
    hpcfit("simulate", JOBS / "spiral.toml", "--out", folder / "spiral.nc").wait()
    hpcfit("fit", folder / "spiral.nc", "--out", folder / "spiral").wait()
    done = summary(folder / "spiral")
    share = done["checkpoint_seconds"] / done["seconds"]
    print(f"{done['checkpoints']} checkpoints: {share:.1%} of {done['seconds']:.0f} s", flush=True)


def status(folder: Path) -> None:
    """Half are finished; the rest were stopped, and so need their locks looked at."""
    entries = [{"name": f"{index:04d}", "settings": {}} for index in range(1000)]
    member = {"loss": 1e-8, "parameters": dict.fromkeys("abcdef", 0.123456789)}
    for index, entry in enumerate(entries):
        run = RunDirectory(folder / "study" / "runs" / entry["name"])
        run.path.mkdir(parents=True)
        state = {"state": "finished" if index % 2 else "stopped", "resumable": not index % 2}
        run.write("provenance", {})
        run.write("summary", state | {"loss": 1e-8, "members": [member] * 16})
    RunDirectory(folder / "study").write("study", {"runs": entries})
    began = time.perf_counter()
    assert hpcfit("status", folder / "study").wait() == 0
    print(f"status of 1,000 runs: {time.perf_counter() - began:.2f} s", flush=True)


def members(folder: Path) -> None:
    ring = "--set=tissue.ring=true"
    cable = ("--set=simulate.shape=[200]", "--set=simulate.start=pulse")
    hpcfit("simulate", JOBS / "spiral.toml", "--out", folder / "ring.nc", ring, *cable).wait()
    for count in (1, 16, 1000):
        flags = (
            "--members",
            count,
            "--model=aliev-panfilov",
            f"--set=ensemble.drop={str(count > 16).lower()}",
        )
        began = time.perf_counter()
        fit = hpcfit("fit", folder / "ring.nc", "--out", folder / str(count), ring, *flags)
        _, code, usage = os.wait4(fit.pid, 0)
        print(
            f"{count} members: exit {code}, {time.perf_counter() - began:.0f} s, "
            f"peak {usage.ru_maxrss / 1024:.0f} MB",
            flush=True,
        )


def main() -> None:
    parts = {part.__name__: part for part in (stopping, checkpoints, status, members)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().parts:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
