"""Computes a spiral with finitewave, as an outside recording and a speed to compare with.

finitewave needs NumPy 1, so run this in an environment of its own. It prints one line of JSON.
"""

import argparse
import json
import time

import finitewave as fw
import numpy as np

STEP, SPACING = 0.01, 0.25


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", help="the movie, as .npy")
    parser.add_argument("--size", type=int, default=200)
    parser.add_argument("--interval", type=float, default=2.0)
    args = parser.parse_args()

    model = fw.AlievPanfilov()
    model.dt, model.dr, model.prog_bar = STEP, SPACING, False
    model.cardiac_tissue = fw.CardiacTissue([args.size, args.size])
    model.initialize()
    y, x = np.indices(model.u.shape) - args.size / 2 + 0.5
    phase = np.arctan2(y, x) / (2 * np.pi) % 1
    inside = model.cardiac_tissue.mesh == 1
    model.u[:] = 0.95 * (phase < 0.15) * inside
    model.v[:] = 1.8 * ((phase > 0.1) & (phase < 0.5)) * inside

    def run_until(end: float) -> np.ndarray:
        model.t_max = end - STEP / 2  # or rounding can add a step
        model.run(initialize=False)
        return model.u.copy()

    run_until(100)
    began, steps = time.perf_counter(), model.step
    movie = [run_until(100 + args.interval * frame) for frame in range(1, 81)]
    seconds, steps = time.perf_counter() - began, model.step - steps
    np.save(args.out, np.array(movie, np.float32))
    names = {"k": "k", "a": "a", "eps0": "eps", "mu1": "mu1", "mu2": "mu2"}
    report = {
        "parameters": {"D": model.D_model}
        | {ours: getattr(model, its) for ours, its in names.items()},
        "dx": SPACING,
        "dt": args.interval,
        "steps": steps,
        "evaluations_per_second": steps * args.size**2 / seconds,
    }
    print(json.dumps(report))


if __name__ == "__main__":
    main()
