"""Fits traces at four cycle lengths, and predicts APD75 at the others.

The traces are CardioFit's (Cairns, Comstock, Fenton and Cherry), one sample a millisecond.
"""

import argparse
from pathlib import Path

import numpy as np
from experiments import show, timed

import hpcfit

CYCLES = (500, 400, 300, 260, 220, 190, 170, 150, 130)
CHOICES = ("500,300,190,130", "500,300,220,150", "400,260,190,150", "500,300,220,170")


def durations(v: np.ndarray) -> np.ndarray:
    """APD75 of the last two whole beats, the shorter first."""
    excess = v - (v.max() - 0.75 * np.ptp(v))
    before = np.flatnonzero(np.diff(excess > 0))
    times = before + excess[before] / (excess[before] - excess[before + 1])
    return np.sort(np.diff(times)[excess[before[:-1]] <= 0][-2:])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of ap500b.dat and the others")
    parser.add_argument("folder", type=Path, help="where runs are kept")
    parser.add_argument("--fitted", nargs="+", default=CHOICES, metavar="500,300,190,130")
    args = parser.parse_args()
    paths = {cycle: args.data / f"ap{cycle}b.dat" for cycle in CYCLES}
    for choice in args.fitted:
        fitted, run = list(map(int, choice.split(","))), args.folder / choice
        seconds = timed("fit", *map(paths.get, fitted), "--dt", 1, "--out", run)
        others = [cycle for cycle in CYCLES if cycle not in fitted]
        errors, alternans = {}, {}
        for cycle, row in zip(others, hpcfit.load(run).restitution(others, level=75), strict=True):
            true, found = durations(np.loadtxt(paths[cycle])), np.array(row["apd"], float)
            errors[cycle] = found.mean() - true.mean()
            alternans[cycle] = f"{np.ptp(found):.0f} for {np.ptp(true):.0f}"
        show(choice, {"seconds": seconds, "error, ms": errors, "alternans, ms": alternans})
