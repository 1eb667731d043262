"""Cases beyond the paper's: a slow patch, scattered electrodes, and a very large TIFF."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import tifffile
from experiments import Experiment, read, show
from measuring import MODEL, PARAMS, spiral_state

from hpcfit import Grid, Simulation


def patch(folder: Path, seed: int) -> dict:
    """A disc with a third of the diffusion. It is found where the map is below two thirds of D."""
    angle = np.random.default_rng(seed).uniform(0, 2 * np.pi)
    centre = 64 + 34 * np.array([np.sin(angle), np.cos(angle)])
    slow = np.hypot(*(np.indices((128, 128)) - centre[:, None, None])) < 14
    parameters = PARAMS | {"D": PARAMS["D"] * np.where(slow, 1 / 3, 1)}
    sheet = Simulation(MODEL, Grid(slow.shape, 0.03))
    state = spiral_state(sheet, parameters, 1.75, frames=139)
    states = sheet.run(state, parameters, dt=1.75, frames=70, steps=25)
    settings = {"tissue.fields": "D", "recording.dx": 0.03, "recording.dt": 1.75}
    experiment = Experiment("spiral", folder, settings)
    np.save(folder / "patch.npy", states[:, 0])
    figures = experiment.fit(folder / "patch.npy")
    local = read(experiment.run / "result.nc", "D_map") / experiment.summary["parameters"]["D"]
    dice = 2 * np.sum(slow & (local < 2 / 3)) / (slow.sum() + np.sum(local < 2 / 3))
    return figures | {"Dice": dice, "median factor in the patch": np.median(local[slow])}


def electrodes(folder: Path, seed: int) -> dict:
    """256 at random cells, on the dynamics of jobs/sparse.toml."""
    settings = {"simulate.observe": "all", "recording.dx": 0.03, "recording.dt": 1.75, "seed": seed}
    experiment = Experiment("sparse", folder, settings)
    truth, v = experiment.simulate(), read(experiment.recording)
    seen = np.random.default_rng(seed).permutation(v[0].size).reshape(v[0].shape) < 256
    np.save(folder / "electrodes.npy", np.where(seen, v, np.nan))
    figures = experiment.fit(folder / "electrodes.npy")
    return figures | {
        "state MSE": np.mean((read(experiment.run / "result.nc", "v_last") - truth[0]) ** 2)
    }


def large_tiff(folder: Path, seed: int) -> dict:
    """5,000 frames of 512 x 512: peak memory of `inspect`, and of a fit of 60 frames."""
    experiment = Experiment("spiral", folder, {"simulate.frames": 500, "seed": seed})
    experiment.simulate()
    v, path = read(experiment.recording), folder / "large.tif"
    grain = np.random.default_rng(seed).normal(0, 30, (37, 512, 512))
    frames = (
        (3000 - 300 * v[t % 500].repeat(4, 0).repeat(4, 1) + grain[t % 37]).astype("u2")
        for t in range(5000)
    )
    tifffile.imwrite(path, frames, shape=(5000, 512, 512), dtype="u2")
    commands = {
        "inspect": ["--out", folder / "large.png"],
        "fit": ["--frames", "2100:2160", "--model", "aliev-panfilov", "--out", experiment.run],
    }
    figures = {}
    for name, flags in commands.items():
        process = subprocess.Popen(
            [sys.executable, "-m", "hpcfit", name, path, "--dx=0.0075", "--dt=1.75", *flags]
        )
        _, status, usage = os.wait4(process.pid, 0)
        figures[name] = {
            "status": status,
            "peak MB": usage.ru_maxrss / 1024,
            "core seconds": usage.ru_utime,
        }
    path.unlink()
    return figures


if __name__ == "__main__":
    cases = {case.__name__: case for case in (patch, electrodes, large_tiff)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for name in args.only:
        show(name, cases[name](args.folder.absolute() / name, args.seed))
