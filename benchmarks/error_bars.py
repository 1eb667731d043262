"""Fits many noisy copies of one ring, and compares the standard errors with the real scatter."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from experiments import Experiment, read, show

import hpcfit

RING = {
    "simulate.shape": [64],
    "simulate.start": "pulse",
    "tissue.ring": True,
    "simulate.frames": 60,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=40)
    parser.add_argument("--noise", type=float, default=0.03)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        ring = Experiment("sparse", Path(folder), RING | {"simulate.observe": "all"})
        ring.simulate()
        truth, clean, misses, errors = ring.simulated.parameters, read(ring.recording), [], []
        for seed in range(args.repeats):
            rng, path = np.random.default_rng(seed), Path(folder, f"{seed}.npy")
            np.save(path, clean + args.noise * rng.standard_normal(clean.shape))
            guess = {name: value * rng.uniform(0.8, 1.2) for name, value in truth.items()}
            options = {"dx": 0.03, "dt": 1.75, "members": 1, "settings": {"tissue.ring": True}}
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
