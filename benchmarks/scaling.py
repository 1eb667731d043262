"""How an ensemble's gradient scales with devices, cells and members.

It uses whatever devices JAX finds: GPUs as they are, under srun for several nodes, or else CPU
devices. Memory is what XLA allots to one device; the fused kernels' own workspace is outside it,
so the default solver here is rk4.
"""

import argparse
import functools
import math
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measuring import MODEL, PARAMS, seconds

from hpcfit import Simulation
from hpcfit.parallel.devices import request_cpu_devices
from hpcfit.parallel.layout import Layout
from hpcfit.parallel.plan import Demand, plan_layout
from hpcfit.parallel.settings import DeviceSettings
from hpcfit.service.cluster.distributed import Processes
from hpcfit.solvers.simulation import Frame, Times, rollout

FRAMES, STEPS = 10, 6
BULK, LARGE = (16, 64, 64), (32, 256, 256)


def member_gradient(shared: Any, state: jax.Array, vector: jax.Array) -> tuple[Any, Any]:
    simulation, window = shared

    def share(state: jax.Array, vector: jax.Array) -> jax.Array:
        def error(frame: Frame) -> jax.Array:
            return jnp.sum((frame.predicted[0] - window[frame.number - 1]) ** 2)

        params = dict(zip(PARAMS, vector, strict=True))
        return rollout(simulation, params, state, Times(1.0, FRAMES, STEPS), output=error)[1].sum()

    loss, (by_state, by_params) = jax.value_and_grad(share, (0, 1))(state, vector)
    return by_state, simulation.geometry.across_parts((loss, by_params))


def measure(
    args: argparse.Namespace, shape: tuple[int, ...], members: int, devices: int, timed: bool
) -> None:
    plan = plan_layout(Demand(shape, members, 1), DeviceSettings(halo=args.halo), devices, 1e15)
    layout = Layout.create(shape, plan.groups, plan.splits, plan.halo)
    simulation = Simulation(MODEL, layout.grid((0.05,) * 3, 9, False, None), args.solver)

    def constant(value: float, *leading: int) -> jax.Array:
        return layout.scatter(np.broadcast_to(np.float32(value), (*leading, *shape)))

    shared = simulation, constant(0.4, FRAMES)
    batch = np.zeros(-(-members // plan.groups) * plan.groups, int)
    arguments = (
        shared,
        layout.take(constant(0.3, 1, 2), batch),
        np.float32([list(PARAMS.values())])[batch],
    )
    compiled = jax.jit(functools.partial(layout.run, member_gradient)).lower(*arguments).compile()
    memory = compiled.memory_analysis()
    allotted = (
        memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
    )
    time = f"{seconds(lambda: compiled(*arguments), 1):.3g}" if timed else "-"
    if jax.process_index() == 0:
        cells, split = ("x".join(map(str, sizes)) for sizes in (shape, plan.splits))
        print(
            f"| {cells} | {members} | {devices} | {plan.groups} x {split} | {time} "
            f"| {allotted / 1e6:.0f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["devices", "cells", "members"])
    parser.add_argument("--solver", default="rk4")
    parser.add_argument("--halo", type=int, default=4)
    parser.add_argument("--cpu-devices", type=int, default=8)
    parser.add_argument("--memory-only", action="store_true", help="compile, and do not run")
    args = parser.parse_args()
    processes = Processes.find(None, None, None)
    processes.join(Path.cwd(), None)
    request_cpu_devices(max(1, args.cpu_devices // processes.count))
    every, timed = jax.device_count(), not args.memory_only
    # Every process must hold a part, so several of them run each case on all their devices.
    fewest = every if processes.count > 1 else 1
    if processes.index == 0:
        print(f"{every} x {jax.devices()[0].device_kind}, solver {args.solver}")
        print("| cells | members | devices | groups x split | seconds | MB a device |")
    if "devices" in args.parts:
        for devices in sorted({every, *(2**n for n in range(int(math.log2(every)) + 1))}):
            if devices >= fewest:
                measure(args, LARGE, 1, devices, timed)
    if "cells" in args.parts:
        for shape in (BULK, (16, 128, 128), (16, 160, 256)):
            measure(args, shape, 1, fewest, timed)
    if "members" in args.parts:
        for members in (1, 16):
            measure(args, (4, 32, 32), members, fewest, timed)


if __name__ == "__main__":
    main()
