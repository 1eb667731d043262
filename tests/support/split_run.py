"""A short ensemble gradient on any layout. As a script, it is one of two processes."""

import sys

import jax
import numpy as np
from scipy.ndimage import gaussian_filter

from hpcfit.cluster.distributed import Processes
from hpcfit.estimation.losses import horizon_errors
from hpcfit.estimation.observer import Observer
from hpcfit.models import get_model
from hpcfit.models.fibres import with_fibres
from hpcfit.solvers.choice import choose_neighbour_kernel, choose_solver
from hpcfit.solvers.simulation import Simulation
from hpcfit.solvers.strang import Strang
from hpcfit.tissue.layout import Layout
from hpcfit.tissue.particles import Particles
from support.clouds import block

SHEET, BULK, RING = (21, 26), (9, 11, 13), (32,)


def member_gradient(shared, state, vector, steps):
    simulation, edge_distance, window = shared
    observer = Observer(simulation, edge_distance, *jax.numpy.array([0, 1]), np.True_, 0.0, False)
    tissue = simulation.tissue

    def named(vector):
        return dict(zip(simulation.model.parameter_names, vector, strict=True))

    def share(state, vector):
        return horizon_errors(observer, window, 0, state, named(vector), steps)[0]

    loss, (by_state, by_params) = jax.value_and_grad(share, (0, 1))(state, vector)
    fields = {"by_state": by_state, "later": simulation.advance(state, named(vector), 0, steps)}
    fields["smooth"] = tissue.smooth(state[0], 2.5)[None]
    return fields, tissue.across_parts({"loss": loss, "by_params": by_params})


def run_split(shape, solver, groups=1, splits=(), halo=4):
    rng, model = np.random.default_rng(0), get_model("aliev-panfilov")
    layout = Layout.create(shape, groups, splits, halo)
    noise = gaussian_filter(rng.random((7, *shape)), 1.2, axes=range(1, len(shape) + 1))
    smooth = ((noise - noise.min()) / np.ptp(noise)).astype(np.float32)
    mask = rng.random(shape) < 0.95 if shape == SHEET else None
    window = np.where(True if mask is None else mask, smooth[4:], np.nan)
    tissue = layout.grid((0.05,) * len(shape), 9, shape == RING, mask)
    simulation = Simulation(model, tissue, choose_solver(solver, model, tissue), 0.5)
    shared = simulation, layout.scatter(np.zeros(shape, np.int32)), layout.scatter(window, np.nan)
    params = np.outer([1, 1.2], list(model.complete({}).values())).astype(np.float32)
    states = layout.take(layout.scatter(smooth[:4].reshape(2, 2, *shape)), np.arange(2))
    return gathered(layout, shared, states, params)


def gathered(layout, *arguments):
    fields, values = layout.run(member_gradient, *arguments, steps=5)
    return {name: layout.gather(x) for name, x in fields.items()} | layout.to_host(values)


def particle_case(solver, groups, parts, counts=(11, 7, 5)):
    rng, model = np.random.default_rng(0), with_fibres(get_model("aliev-panfilov"), angle=False)
    cloud = block(counts, 1.0, (1, 2, 1), jitter=0.1)
    layout, offsets = (
        Layout.create((len(cloud),), groups, (parts,)),
        rng.uniform(-0.4, 0.4, (3, len(cloud))),
    )
    tissue = Particles.create(cloud, layout, choose_neighbour_kernel(solver, model), offsets)
    smooth = (0.5 + 0.45 * np.sin(rng.uniform(-0.7, 0.7, (7, 3)) @ cloud.position.T)).astype(
        np.float32
    )
    edge, window = (
        layout.scatter(np.zeros(len(cloud), np.int32)),
        layout.scatter(smooth[4:], np.nan),
    )
    values = list(model.complete({"D": 0.3, "D_ani": 0.5}).values())
    states = layout.take(layout.scatter(smooth[:4].reshape(2, 2, -1)), np.arange(2))
    shared = Simulation(model, tissue, Strang(), 0.5), edge, window
    return layout, shared, states, np.outer([1, 1.2], values).astype(np.float32)


def run_particles(solver="fused", groups=1, parts=1):
    return gathered(*particle_case(solver, groups, parts))


def assert_alike(found, expected, tolerance=1e-5):
    for name, values in expected.items():
        scale = np.abs(values).max(0 if name == "by_params" else None)
        np.testing.assert_allclose(
            found[name] / scale, values / scale, atol=tolerance, err_msg=name
        )


if __name__ == "__main__":
    from pathlib import Path

    index, address, out = int(sys.argv[1]), sys.argv[2], Path(sys.argv[3])
    Processes(2, index, address).join(out, devices=4)
    np.savez(out / f"{index}.npz", **run_split(SHEET, "fused", splits=(2, 2)))
    np.savez(out / f"particles{index}.npz", **run_particles(parts=4))
