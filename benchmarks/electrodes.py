"""Rotors between a few electrodes: the phase prior against the best starts without it.

The recordings come from the tests' float64 solver. Each has its own kinetics, rotors and
electrodes, and a guess that is 6% to 10% off. The arms share what they compile.
"""

import argparse
import contextlib
import dataclasses
import json
import shutil
import time
from pathlib import Path

import jax
import numpy as np
from experiments import read, show
from independent_cases import CASES
from scipy.ndimage import gaussian_filter

from hpcfit.errors import FitError
from hpcfit.recipes.default import recipe
from hpcfit.service.fitting import Fit
from hpcfit.service.jobs.job_files import load_job

CASE = dataclasses.replace(
    CASES["sparse"], shape=(96, 96), spin_up=100, frames=56, ahead=30, observed=()
)
FAILED = 0.1  # an RMS error in v over the whole sheet, at the last frame


class Kriging:
    """Stands in for the network: the linear estimate, and the same with smooth random errors."""

    def draw(self, given: jax.Array, keys: jax.Array) -> np.ndarray:
        mean, variance = np.split(np.asarray(given)[..., :3], [2], -1)
        noise = np.random.default_rng(0).normal(size=(len(keys), *mean.shape))
        noise = gaussian_filter(noise, (0, 2, 2, 0))
        sizes = np.linspace(0, 0.7, len(keys))[:, None, None, None] / noise.std()
        z = mean + sizes * np.sqrt(np.maximum(variance, 0)) * noise
        return z / np.maximum(np.linalg.norm(z, axis=-1, keepdims=True), 0.5)


def write_case(folder: Path, seed: int) -> dict[str, float]:
    """Returns the true parameters. Waves that die out are drawn again."""
    rng, known = np.random.default_rng(seed), folder / "parameters.npz"
    while not known.exists():
        case = CASE.moved(rng)
        case.write(folder, rng)
        if np.mean(np.load(folder / "truth.npz")["ahead"] > 0.5) > 0.05:
            np.savez(known, **case.parameters)
    return {name: float(x) for name, x in np.load(known).items()}


def fit(folder: Path, seed: int, arm: str, count: int, noise: float, more: dict) -> dict:
    truth, rng = write_case(folder, seed), np.random.default_rng([seed, count])
    v = np.load(folder / "recording.npy")
    seen = rng.permutation(v[0].size).reshape(v[0].shape) < count
    guess = {n: x * (1 + rng.choice([-1, 1]) * rng.uniform(0.06, 0.1)) for n, x in truth.items()}
    np.save(folder / "electrodes.npy", np.where(seen, rng.normal(v, noise), np.nan))
    settings = {
        "recording.dx": CASE.dx,
        "recording.dt": CASE.dt,
        "model": {"name": "aliev-panfilov", "guess": guess},
        "tissue": {"refine": 1, "anisotropic": False},
        "fit.standard_errors": False,
        "learned.phase_prior": arm != "filter",
    }
    shutil.rmtree(run := folder / arm, ignore_errors=True)
    began, job = (
        time.perf_counter(),
        Fit.prepare(load_job(folder / "electrodes.npy", settings | more)),
    )
    if arm == "kriging":
        job = dataclasses.replace(job, planned=recipe(job.setup, phase_prior=Kriging()))
    with contextlib.suppress(FitError):  # a failed fit has a result too
        job.run(run)
    summary = json.loads((run / "summary.json").read_text())
    error = np.sqrt(np.mean((read(run / "result.nc", "v_last") - v[-1]) ** 2))
    return {
        "seconds": time.perf_counter() - began,
        "verdict": summary["verdict"],
        "RMS error": float(error),
        "failed": not error < FAILED,
        "worst parameter, %": max(
            100 * abs(summary["parameters"][n] / x - 1) for n, x in truth.items()
        ),
    }


if __name__ == "__main__":
    arms = ["prior", "kriging", "filter"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--arms", nargs="+", choices=arms, default=arms)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(122, 142))
    parser.add_argument("--electrodes", type=int, default=64)
    parser.add_argument("--noise", type=float, default=0.0)
    parser.add_argument("--weights", type=Path, help="of 'hpcfit train phase-prior'")
    args = parser.parse_args()
    more = {"learned.phase_prior_weights": args.weights.absolute()} if args.weights else {}
    for seed in args.seeds:
        for arm in args.arms:
            folder = args.folder.absolute() / str(seed)
            show(f"{seed} {arm}", fit(folder, seed, arm, args.electrodes, args.noise, more))
