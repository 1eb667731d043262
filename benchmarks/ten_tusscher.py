"""Times a plane wave on a 128 x 128 sheet of ten Tusscher's model, in hpcfit or in finitewave.

Each row has a time step, the seconds for 40 ms, and the error in the wave's speed against the same
program's finest step. finitewave needs NumPy 1, so run it in an environment of its own.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np

SIZE, SPACING, DIFFUSION = 128, 0.25, 0.154  # mm and ms
HALF = 20  # ms
STEPS = (400, 200, 100, 68, 50, 25)  # a millisecond; hpcfit's default is 68

Run = Callable[[int], list[np.ndarray]]


def in_hpcfit(path: str) -> Run:
    import hpcfit

    grid = hpcfit.Grid((SIZE, SIZE), SPACING, stencil=5)
    sheet = hpcfit.Simulation(hpcfit.read_model(path), grid)
    state = sheet.state_from().at[0, :, :6].set(-20)

    def run(steps: int) -> list[np.ndarray]:
        states = sheet.run(state, {"D": DIFFUSION}, dt=HALF, frames=2, steps=HALF * steps)
        return list(np.asarray(states[:, 0]))

    return run


def in_finitewave(steps: int) -> list[np.ndarray]:
    import finitewave as fw

    model, pictures = fw.TenTusscherPanfilov2006(), []
    model.dt, model.dr, model.prog_bar, model.D_model = 1 / steps, SPACING, False, DIFFUSION
    model.cardiac_tissue = fw.CardiacTissue([SIZE, SIZE])
    model.initialize()
    model.u[1:-1, 1:7] = -20
    for end in (HALF, 2 * HALF):
        model.t_max = end - model.dt / 2  # or rounding can add a step
        model.run(initialize=False)
        pictures.append(model.u.copy())
    return pictures


def front(v: np.ndarray) -> float:
    row = v[SIZE // 2]
    last = np.flatnonzero(row > -40)[-1]
    return SPACING * (last + (row[last] + 40) / (row[last] - row[last + 1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="ten Tusscher's CellML file for hpcfit, or else 'finitewave'")
    parser.add_argument("--steps", nargs="+", type=int, default=STEPS)
    args = parser.parse_args()
    run, speeds = in_finitewave if args.model == "finitewave" else in_hpcfit(args.model), []
    for steps in args.steps:
        if not speeds or args.model != "finitewave":  # hpcfit compiles for each number of steps
            run(steps if args.model != "finitewave" else STEPS[-1])
        began = time.perf_counter()
        early, late = run(steps)
        seconds = time.perf_counter() - began
        speeds.append((front(late) - front(early)) / HALF)
        error = 100 * (speeds[-1] / speeds[0] - 1)
        print(f"{1 / steps:.4f} ms: {seconds:6.2f} s, {speeds[-1]:.4f} mm/ms, {error:+.2f}%")


if __name__ == "__main__":
    main()
