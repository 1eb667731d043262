"""One gradient over 10 frames, in the state and every parameter, on each solver.

The baseline is the paper's set-up, written out here: one Diffrax solve with Tsit5, a PID
controller at 1e-4 and RecursiveCheckpointAdjoint. The others take the fewest steps whose error
against a converged solution is no larger than the baseline's.
"""

import argparse
import functools
import json
import tempfile
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from measuring import MODEL, PARAMS, in_fresh_process, peak_megabytes, seconds, spiral_state

from hpcfit import Grid, Simulation

FRAMES = 10
SIZES = {"128x128": (0.03, 1.75), "16x64x64": (0.05, 1.0), "512x512": (0.03, 1.75)}


def simulation(size: str, solver: str) -> Simulation:
    return Simulation(MODEL, Grid(tuple(map(int, size.split("x"))), SIZES[size][0]), solver)


def textbook_laplacian(v: jax.Array, dx: float) -> jax.Array:
    p, c = jnp.pad(v, 1, "edge"), slice(1, -1)
    if v.ndim == 2:
        beside = p[c, 2:] + p[c, :-2] + p[2:, c] + p[:-2, c]
        return (4 * beside + p[2:, 2:] + p[2:, :-2] + p[:-2, 2:] + p[:-2, :-2] - 20 * v) / (
            6 * dx**2
        )
    pairs = (p[2:, c, c] + p[:-2, c, c], p[c, 2:, c] + p[c, :-2, c], p[c, c, 2:] + p[c, c, :-2])
    return (sum(pairs) - 6 * v) / dx**2


def voltages(size: str, solver: str, steps: int, state: jax.Array, params: Any) -> jax.Array:
    dx, dt = SIZES[size]
    if solver != "paper":
        return simulation(size, solver).run(state, params, dt=dt, frames=FRAMES, steps=steps)[:, 0]

    def rates(_: Any, y: Any, params: Any) -> Any:
        dv, dr = MODEL.rates(y, params)
        return dv + params["D"] * textbook_laplacian(y[0], dx), dr

    times = dt * jnp.arange(1, FRAMES + 1)
    return diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        0,
        times[-1],
        0.1,
        tuple(state),
        params,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(1e-4, 1e-4),
        adjoint=diffrax.RecursiveCheckpointAdjoint(),
    ).ys[0]


def measure(size: str, solver: str, steps: int, folder: Path) -> dict[str, float]:
    state, exact = (jnp.load(folder / f"{name}.npy") for name in ("state", "exact"))
    forward = jax.jit(functools.partial(voltages, size, solver, steps))
    gradient = jax.jit(
        jax.value_and_grad(lambda y, p: jnp.mean((forward(y, p) - exact) ** 2), (0, 1))
    )
    return {
        "error": float(jnp.sqrt(jnp.mean((forward(state, PARAMS) - exact) ** 2))),
        "forward": seconds(lambda: forward(state, PARAMS), 1),
        "gradient": seconds(lambda: gradient(state, PARAMS)),
        "peak": peak_megabytes(),
    }


def compare(size: str, folder: Path) -> None:
    state = spiral_state(simulation(size, "fused"), PARAMS, SIZES[size][1], frames=140)
    run = jax.jit(lambda steps: voltages(size, "fused", steps, state, PARAMS))
    exact = run(60)
    np.save(folder / "state.npy", state)
    np.save(folder / "exact.npy", exact)
    paper = in_fresh_process(__file__, "--one", size, "paper", 0, folder)
    steps = next(
        n for n in range(1, 60) if jnp.sqrt(jnp.mean((run(n) - exact) ** 2)) <= paper["error"]
    )
    for solver in ("paper", "rk4", "fused"):
        row = (
            paper
            if solver == "paper"
            else in_fresh_process(__file__, "--one", size, solver, steps, folder)
        )
        print(
            f"| {size} | {solver} | {'adaptive' if row is paper else steps} | {row['error']:.1e} "
            f"| {1e3 * row['forward']:.1f} | {1e3 * row['gradient']:.1f} "
            f"| {paper['gradient'] / row['gradient']:.3g} | {row['peak']:.0f} |",
            flush=True,
        )
    rate = 4 * steps * FRAMES * state[0].size / row["forward"]
    print(f"{size}: the fused forward pass evaluates {rate:.2g} cells a second", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=SIZES)
    parser.add_argument("--one", nargs=4, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        size, solver, steps, folder = args.one
        print(json.dumps(measure(size, solver, int(steps), Path(folder))))
        return
    print(
        "| cells | solver | steps | RMS error | forward, ms | gradient, ms | speed-up | peak MB |"
    )
    for size in args.sizes:
        with tempfile.TemporaryDirectory() as folder:
            compare(size, Path(folder))


if __name__ == "__main__":
    main()
