"""Fits many noisy copies without the filter, and compares the standard errors with the scatter."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from experiments import Experiment, read, show

import hpcfit

CASES = {
    "steady": {"simulate.shape": [64, 64], "simulate.frames": 45},
    "drifting": {"simulate.shape": [48, 48], "simulate.frames": 60},  # along the sheet's edge
    "settling": {
        "simulate.shape": [64],
        "simulate.start": "pulse",
        "simulate.spin_up": 20,
        "tissue.ring": True,
    },
}
SLOWEST = ("eps0", "mu2")  # one pulse says little of these, so on a ring they are given


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=40)
    parser.add_argument("--noise", type=float, default=0.03)
    parser.add_argument("--case", choices=CASES, default="steady")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        case = Experiment("spiral", Path(folder), CASES[args.case])
        case.simulate()
        truth, clean, misses, errors = case.simulated.parameters, read(case.recording), [], []
        is_ring = clean.ndim == 2
        given = {name: truth[name] for name in SLOWEST if is_ring}
        truth = {name: x for name, x in truth.items() if name not in given}
        options = {"dx": case.simulated.dx, "dt": 1.75, "members": 1, "fix": given}
        options["settings"] = {"tissue.ring": is_ring, "defaults": 2}  # without the filter
        for seed in range(args.repeats):
            rng, path = np.random.default_rng(seed), Path(folder, f"{seed}.npy")
            np.save(path, clean + args.noise * rng.standard_normal(clean.shape))
            guess = {name: value * rng.uniform(0.8, 1.2) for name, value in truth.items()}
            summary = hpcfit.fit(path, Path(folder, str(seed)), guess=guess, **options).summary
            misses.append([summary["parameters"][name] / x - 1 for name, x in truth.items()])
            errors.append([summary["standard_errors"][name] / x for name, x in truth.items()])
            print(seed, np.round(np.divide(misses[-1], errors[-1]), 1), flush=True)
    for name, miss, error in zip(truth, np.transpose(misses), np.transpose(errors), strict=True):
        scatter = np.sqrt(np.mean(miss**2))
        figures = {"covered": np.mean(np.abs(miss) < 1.96 * error), "RMS error, %": 100 * scatter}
        show(
            name,
            figures | {"bias, %": 100 * miss.mean(), "width / warranted": error.mean() / scatter},
        )


if __name__ == "__main__":
    main()
