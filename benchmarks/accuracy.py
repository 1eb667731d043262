"""Times whole `hpcfit fit` commands with a cold cache, and scores them on an independent solver.

Only the scroll wave gets a guess. A seed above 0 moves every true parameter by up to 30%. Any other
flag is passed on to the fits.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from experiments import read, show, timed
from independent_cases import CASES, Case

import hpcfit


def guessed(case: Case, rng: np.random.Generator) -> list[str]:
    """Every parameter 6% to 10% off, as the paper starts its scroll wave."""
    return [
        f"--guess={name}={value * (1 + rng.uniform(0.06, 0.1) * rng.choice([-1, 1]))}"
        for name, value in case.parameters.items()
    ]


def fit_and_score(case: Case, folder: Path, run: Path, flags: list[str]) -> dict[str, Any]:
    scales = f"--dx={case.dx}", f"--dt={case.dt}"
    seconds = timed("fit", folder / "recording.npy", "--out", run, *scales, *flags)
    summary = json.loads((run / "summary.json").read_text())
    figures = {"seconds": seconds, "verdict": summary["verdict"], "model": summary["model"]}
    if summary["verdict"] == "failed":
        return figures
    found, truth = summary["parameters"], np.load(folder / "truth.npz")
    errors = {n: 100 * abs(found.get(n, np.nan) / x - 1) for n, x in case.parameters.items()}
    doubts = {n: 100 * (x or np.nan) / found[n] for n, x in summary["standard_errors"].items()}
    ahead = hpcfit.forecast(run, run / "ahead.nc", frames=case.ahead, every=case.ahead)
    return figures | {
        "errors, %": errors,
        "standard errors, %": doubts,
        "state MSE": np.mean((read(run / "result.nc", "v_last") - truth["last"]) ** 2),
        f"mean error, {case.ahead} frames on": np.abs(read(ahead)[-1] - truth["ahead"]).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the recordings are kept")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    args, flags = parser.parse_known_args()
    for seed in args.seeds:
        for name in args.cases:
            for_case, for_recording, for_guess = np.random.default_rng(seed).spawn(3)
            case = CASES[name].moved(for_case) if seed else CASES[name]
            folder = args.folder / f"{name}{seed}"
            if not (folder / "truth.npz").exists():
                case.write(folder, for_recording)
            guess = guessed(case, for_guess) if name == "scroll" else []
            with tempfile.TemporaryDirectory() as scratch:
                figures = fit_and_score(case, folder, Path(scratch, "run"), flags + guess)
            show(f"{name}, seed {seed}", figures)


if __name__ == "__main__":
    main()
