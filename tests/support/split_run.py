"""A short ensemble gradient on any layout. As a script, it is one of two processes."""

import dataclasses
import sys

import jax
import numpy as np
from scipy.ndimage import gaussian_filter

from hpcfit import Simulation, Voltage, get_model
from hpcfit.geometry.view import FieldOfView
from hpcfit.inference.losses import horizon_errors
from hpcfit.inference.observer import Observer, Runs
from hpcfit.parallel.layout import Layout
from hpcfit.recipes.tissue import geometry_of
from hpcfit.service.cluster.distributed import Processes
from hpcfit.solvers.simulation import Times, rollout
from support.clouds import block

SHEET, BULK, RING = (21, 26), (9, 11, 13), (32,)


def free_observer(simulation, edge_distance, dt):
    names = (*simulation.model.parameter_names, "D_ani")
    return Observer(simulation, Voltage(), (), None, {}, edge_distance, 0, None, names, dt, 0)


def member_gradient(shared, state, vector, steps):
    simulation, edge_distance, window = shared
    observer, tissue = free_observer(simulation, edge_distance, 0.5), simulation.geometry

    def named(vector):
        return dict(zip(observer.names, vector, strict=False))

    def share(state, vector):
        return horizon_errors(observer, named(vector), state, window, 0, steps).squares.sum()

    loss, (by_state, by_params) = jax.value_and_grad(share, (0, 1))(state, vector)
    later = observer.run(named(vector), state, window[:2], 0, steps, lambda _: None)[0]
    fields = {"by_state": by_state, "later": later, "smooth": tissue.smooth(state[0], 2.5)[None]}
    return fields, tissue.across_parts({"loss": loss, "by_params": by_params})


def member_run(shared, state, values):
    simulation, (vector, _, steps) = shared[0], values
    params = dict(zip(simulation.model.parameter_names, vector, strict=True))
    return rollout(simulation, params, state, Times(0.5, 2, steps), for_gradient=False)[0], ()


def run_unequal(shape, solver, steps, groups=1, splits=(), halo=4):
    """Each member takes its own number of `steps`, and those that pad the batch take none."""
    layout, shared, states, params = split_case(shape, solver, groups, splits, halo)
    members = np.arange(len(steps) + -len(steps) % groups)
    padded = np.pad(steps, (0, len(members) - len(steps)))
    values = Runs(params[:1] * (1 + members[:, None] / 20), None, padded)
    states = layout.take(states, members % 2)
    return layout.gather(layout.run(member_run, shared, states, values)[0])[: len(steps)]


def run_split(shape, solver, groups=1, splits=(), halo=4):
    layout, shared, states, params = split_case(shape, solver, groups, splits, halo)
    return gathered(layout, shared, layout.take(states, np.arange(2)), params)


def split_case(shape, solver, groups, splits, halo):
    rng, model = np.random.default_rng(0), get_model("aliev-panfilov")
    layout = Layout.create(shape, groups, splits, halo)
    noise = gaussian_filter(rng.random((7, *shape)), 1.2, axes=range(1, len(shape) + 1))
    smooth = ((noise - noise.min()) / np.ptp(noise)).astype(np.float32)
    mask = rng.random(shape) < 0.95 if shape == SHEET else None
    window = np.where(True if mask is None else mask, smooth[4:], np.nan)
    tissue = layout.grid((0.05,) * len(shape), 9, shape == RING, mask)
    simulation = Simulation(model, tissue, solver)
    shared = simulation, layout.scatter(np.zeros(shape, np.int32)), layout.scatter(window, np.nan)
    params = np.outer([1, 1.2], list(model.complete({}).values())).astype(np.float32)
    return layout, shared, layout.scatter(smooth[:4].reshape(2, 2, *shape)), params


def gathered(layout, *arguments):
    fields, values = layout.run(member_gradient, *arguments, steps=5)
    return {name: layout.gather(x) for name, x in fields.items()} | layout.to_host(values)


def particle_case(solver, groups, parts, counts=(11, 7, 5)):
    rng, model = np.random.default_rng(0), get_model("aliev-panfilov")
    cloud = block(counts, 1.0, (1, 2, 1), jitter=0.1)
    layout = Layout.create((len(cloud),), groups, (parts,))
    offsets = rng.uniform(-0.4, 0.4, (3, len(cloud)))
    tissue = geometry_of(
        dataclasses.replace(FieldOfView.of_cloud(cloud), offsets=offsets), layout, 9, False
    )
    smooth = (0.5 + 0.45 * np.sin(rng.uniform(-0.7, 0.7, (7, 3)) @ cloud.position.T)).astype(
        np.float32
    )
    edge = layout.scatter(np.zeros(len(cloud), np.int32))
    window = layout.scatter(smooth[4:], np.nan)
    values = [*model.complete({"D": 0.3}).values(), 0.5]
    states = layout.take(layout.scatter(smooth[:4].reshape(2, 2, -1)), np.arange(2))
    shared = Simulation(model, tissue, solver), edge, window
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
