"""Times whole `hpcfit fit` commands with a cold cache, on spirals as a laboratory records them.

An independent solver runs four times finer than the pixels. A seed above 0 moves the kinetics by up
to 20%. With several seeds, it also says how often the 95% intervals held the truth.
"""

import argparse
import dataclasses
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from experiments import read, show, timed

import hpcfit

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.filming import Shoot, unexplained

SPIRAL = Shoot(dict(D=0.0011, k=9, a=0.12, eps0=0.01, mu1=0.16, mu2=0.2))
CASES = {
    "fine": SPIRAL,  # its pixel means, with no camera
    "filmed": SPIRAL,
    "fibres": dataclasses.replace(SPIRAL, parameters=SPIRAL.parameters | {"D": 0.0007}, ratio=3),
    "small": dataclasses.replace(SPIRAL, pixels=48, frames=70, ahead=60),
}


def fit_and_score(name: str, seed: int, folder: Path) -> dict[str, Any]:
    rng, shoot = np.random.default_rng(seed), CASES[name]
    factors = {n: rng.uniform(0.8, 1.2) if seed and n != "D" else 1 for n in shoot.parameters}
    truth = {n: x * factors[n] for n, x in shoot.parameters.items()}
    film = dataclasses.replace(shoot, parameters=truth).film(rng)
    if np.ptp(film.future[-1]) < 0.5:
        return {"verdict": "not fitted, as the rotor died"}
    np.save(folder / "movie.npy", film.voltage if name == "fine" else film.counts)
    run, scales = folder / "run", (f"--dx={shoot.dx}", f"--dt={shoot.dt}")
    seconds = timed("fit", folder / "movie.npy", "--out", run, *scales)
    summary = json.loads((run / "summary.json").read_text())
    figures = {"seconds": seconds, "verdict": summary["verdict"], "model": summary["model"]}
    if summary["verdict"] == "failed":
        return figures
    found, errors = summary["parameters"], summary["standard_errors"]
    ahead = read(hpcfit.forecast(run, folder / "ahead.nc", frames=shoot.ahead))
    if "D_ani" in found:
        turn = read(run / "result.nc", "fibre_angle_map") - film.angle
        figures["angle's median error"] = np.median(np.abs((turn + 90) % 180 - 90))
        figures["ratio"] = 1 + found["D_ani"] / found["D"]
    return figures | {
        "errors, %": {n: 100 * (found.get(n, np.nan) / x - 1) for n, x in truth.items()},
        "standard errors, %": {n: 100 * errors.get(n, np.nan) / x for n, x in truth.items()},
        "undetermined": sorted(truth.keys() - set(summary["determined"])),
        "forecast's unexplained share": unexplained(ahead, film.future),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["fine", "filmed", "fibres"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    args = parser.parse_args()
    for name in args.cases:
        held: dict[str, list[bool]] = {}
        for seed in args.seeds:
            with tempfile.TemporaryDirectory() as folder:
                figures = fit_and_score(name, seed, Path(folder))
            show(f"{name}, seed {seed}", figures)
            for parameter, error in figures.get("errors, %", {}).items():
                if parameter not in figures["undetermined"]:
                    is_held = abs(error) < 1.96 * figures["standard errors, %"][parameter]
                    held.setdefault(parameter, []).append(is_held)
        if len(args.seeds) > 1:
            show(f"{name}, intervals that held", {n: f"{sum(x)}/{len(x)}" for n, x in held.items()})


if __name__ == "__main__":
    main()
