"""Times whole `hpcfit fit` commands, with a cold cache, and scores them. Only scroll gets a guess.

Cases come from make_case.py, a float64 solver that shares no code with hpcfit, and are scored by
score.py beside it. Seed 0 keeps a case's parameters. An even seed moves each by 30%, up or down,
and an odd one by any amount up to that.
"""

import argparse
import os
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np

CASES = ("spiral", "sparse", "mitchell", "focal", "meander", "noisy", "scroll")


def make_case(tools: Path, name: str, seed: int, folder: Path) -> None:
    rng = np.random.default_rng(100 * seed + CASES.index(name))
    usual = runpy.run_path(str(tools / "make_case.py"))["CASES"][name].params
    moved = []
    for key, value in usual.items() if seed else ():
        factor = rng.uniform(0.7, 1.3) if seed % 2 else rng.choice([0.7, 1.3])
        moved.append(f"{key}={value * factor:.5g}")
    command = [sys.executable, tools / "make_case.py", name, folder, "--seed", str(seed)]
    subprocess.run([*command, "--set", *moved], check=True)


def guessed(case: Path, seed: int) -> list[str]:
    """Every parameter 6% to 10% off, as the paper starts its scroll wave."""
    rng = np.random.default_rng(seed)
    with netCDF4.Dataset(case / "truth.nc") as truth:
        offs = (1 + rng.uniform(0.06, 0.1) * rng.choice([-1, 1]) for _ in truth.ncattrs())
        return [
            f"--guess={n}={truth.getncattr(n) * x}"
            for n, x in zip(truth.ncattrs(), offs, strict=True)
        ]


def fit_and_score(tools: Path, name: str, case: Path, flags: list[str]) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        run, environment = Path(scratch, "run"), os.environ | {"HPCFIT_CACHE": scratch}
        command = ["hpcfit", "fit", case / "recording.nc", "--out", run, *flags]
        began = time.perf_counter()
        fit = subprocess.run(command, env=environment, capture_output=True, text=True)
        seconds = time.perf_counter() - began
        if fit.returncode:
            return f"{seconds:.0f} s | exit {fit.returncode} | {fit.stderr.splitlines()[-1]}"
        command = [sys.executable, tools / "score.py", "case", name, case, run]
        score = subprocess.run(command, env=environment, capture_output=True, text=True)
    return f"{seconds:.0f} s | {'MISS' if score.returncode else 'pass'} | {score.stdout.strip()}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where cases are kept")
    parser.add_argument("--tools", type=Path, default=Path("../shared/tools"))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    args, flags = parser.parse_known_args()
    for seed in args.seeds:
        for name in args.cases:
            case = args.folder / f"{name}{seed}"
            if not (case / "truth.nc").exists():
                make_case(args.tools, name, seed, case)
            own = flags + (guessed(case, seed) if name == "scroll" else [])
            print(f"| {name} | {seed} | {fit_and_score(args.tools, name, case, own)} |", flush=True)


if __name__ == "__main__":
    main()
