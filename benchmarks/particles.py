"""The time and memory of a gradient on particles, against a plain edge list with a segment sum."""

import argparse
import json

import jax
import jax.numpy as jnp
import numpy as np
from measuring import in_fresh_process, peak_megabytes, seconds

from hpcfit import Particles, Simulation, get_model
from hpcfit.geometry import sph
from hpcfit.geometry.anatomy.biventricle import biventricle
from hpcfit.geometry.anatomy.building import build_cloud
from hpcfit.solvers.quasi_steady import react

MODEL = get_model("aliev-panfilov")
KINDS = ["edge list", "strang", "fused"]
FRAMES, STEPS, STEP = 2, 10, 0.1


def edge_list_flow(edges, state, params):
    """The same pairs, weights and steps, checkpointed at every step."""
    first, second, weights = edges

    def diffusion(v):
        coupling = params["D"] * weights[0] + params["D_ani"] * weights[1]
        return jax.ops.segment_sum(coupling * (v[second] - v[first]), first, len(v))

    @jax.checkpoint
    def step(fields, _):
        v, r = react(MODEL, fields, params, STEP / 2, False)
        trial = v + STEP * diffusion(v)
        return react(
            MODEL, ((v + trial + STEP * diffusion(trial)) / 2, r), params, STEP / 2, True
        ), None

    return jnp.stack(jax.lax.scan(step, tuple(state), length=STEPS)[0])


def measure(spacing: float, kinds: list[str]) -> dict:
    cloud = build_cloud(biventricle().welded(), spacing, relaxation=0).in_spatial_order()
    params = MODEL.complete({"D": 0.2 * spacing**2}) | {"D_ani": 0.4 * spacing**2}
    state = np.float32(0.5 + 0.4 * np.sin(cloud.position.T[:2] / 10))
    figures, gradients = {"particles": len(cloud)}, []
    for kind in kinds:
        if kind == "edge list":
            operator, flow = sph.operator(cloud), edge_list_flow
            given = jax.device_put((operator.pairs.first, operator.pairs.second, operator.weights))
        else:
            given = Simulation(MODEL, Particles.create(cloud), kind)

            def flow(simulation, state, params):
                return simulation.run(state, params, dt=STEP * STEPS, frames=1, steps=STEPS)[0]

        def loss(state, params, given, flow=flow):
            later = jax.lax.fori_loop(0, FRAMES, lambda _, y: flow(given, y, params), state)
            return jnp.sum(later[0] ** 2)

        gradient = jax.jit(jax.grad(loss, (0, 1))).lower(state, params, given).compile()
        memory = gradient.memory_analysis()
        figures[kind] = {
            "ms": round(1e3 * seconds(lambda g=gradient, x=given: g(state, params, x), 1), 1),
            "MB": round((memory.temp_size_in_bytes + memory.argument_size_in_bytes) / 1e6, 1),
        }
        gradients.append(gradient(state, params, given)[0])
    assert all(np.allclose(other, gradients[0], rtol=0.02, atol=1e-3) for other in gradients)
    return figures | {"peak MB, with building": round(peak_megabytes())}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spacings", nargs="+", type=float, default=[2.2, 1.4, 0.93])
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--one", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    for spacing in args.spacings:
        if args.one:
            print(json.dumps(measure(spacing, args.kinds)))
        else:
            print(
                in_fresh_process(__file__, "--one", "--spacings", spacing, "--kinds", *args.kinds),
                flush=True,
            )
