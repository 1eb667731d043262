"""Foci at random places in the heart of jobs/heart-foci.toml, whose number the fit is not told."""

import argparse
from pathlib import Path

import numpy as np
from experiments import HEART_SPACING, heart, read, show
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

APART = 25  # millimetres
LATEST = 2  # frames


def foci(folder: Path, count: int, seed: int, noise: float) -> dict:
    experiment = heart("heart-foci", folder, {"seed": seed, "simulate.noise": noise})
    particles = read(experiment.settings["tissue.particles"], "position")
    rng, centres = np.random.default_rng([seed, count]), np.zeros((2, 3))
    while pdist(centres).min(initial=np.inf) < APART:
        centres = rng.choice(particles, count) + rng.uniform(-0.5, 0.5, (count, 3))
    ball = experiment.simulated.stimulus[0].model_dump(exclude_none=True)
    experiment.settings["simulate.stimulus"] = [
        ball | {"centre": centre, "start": rng.uniform(0, LATEST)} for centre in centres.tolist()
    ]
    experiment.simulate()
    figures = experiment.fit()
    sites = [[site[axis] for axis in "xyz"] for site in experiment.summary["sites"]]
    off = KDTree(sites).query(centres)[0] / HEART_SPACING
    return figures | {"sites": len(sites), "off, spacings": off.round(2).tolist()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--counts", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13])
    parser.add_argument("--noise", type=float, default=0.0)
    args = parser.parse_args()
    for seed in args.seeds:
        for count in args.counts:
            name = f"{count}-foci-{seed}"
            show(name, foci(args.folder.absolute() / name, count, seed, args.noise))
