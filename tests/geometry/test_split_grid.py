"""A split tissue must give what one device gives, by talking to its neighbours alone."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from support.split_run import BULK, RING, SHEET, assert_alike, member_gradient, run_split

from hpcfit.geometry.split_grid import SplitGrid
from hpcfit.models import get_model
from hpcfit.parallel.layout import Layout
from hpcfit.solvers.simulation import Simulation

on_one_device = functools.cache(lambda shape, solver: run_split(shape, solver))
pytestmark = [pytest.mark.thorough, pytest.mark.xdist_group("split")]


@pytest.mark.parametrize(
    ("shape", "solver", "groups", "splits", "halo"),
    [
        (SHEET, "fused", 1, (2, 1), 4),
        (SHEET, "fused", 1, (1, 3), 8),
        (SHEET, "fused", 2, (2, 2), 4),
        (SHEET, "rk4", 1, (2, 2), 1),
        (SHEET, "tsit5", 1, (3, 1), 1),
        (BULK, "fused", 1, (2, 2, 2), 4),
        ((17, 25), "fused", 1, (1, 8), 4),  # no mask; the last block is all padding
        ((17, 25), "fused", 1, (2, 2), 8),
        (RING, "fused", 1, (4,), 4),
    ],
)
def test_trajectories_losses_and_gradients_match_one_device(shape, solver, groups, splits, halo):
    expected = on_one_device(shape, "tsit5" if solver == "tsit5" else "fused")
    found = run_split(shape, solver, groups, splits, halo)
    # Rounding moves an adaptive solver's steps, and so its result, within its tolerance.
    assert_alike(found, expected, 1e-4 if solver == "tsit5" else 1e-5)


def test_only_a_devices_own_region_is_read():
    layout, asked = Layout.create((10, 6), splits=(3, 1)), []
    whole = np.arange(60.0, dtype=np.float32).reshape(10, 6)
    placed = layout.place(lambda region: asked.append(region) or whole[region])
    assert [(part[0].start, part[0].stop) for part in asked] == [(0, 4), (4, 8), (8, 10)]
    np.testing.assert_array_equal(layout.gather(placed), whole)


@pytest.mark.parametrize("sizes", [(2, 1, 2, 2), (4, 1, 4, 4)], ids=["8", "64"])
def test_the_cuda_program_exchanges_halos_and_small_sums_only(sizes):
    shape, frames = (32, 256, 256), 4
    mesh = AbstractMesh(sizes, ("members", "space0", "space1", "space2"))
    layout = Layout(shape, mesh)

    def abstract(leading, dtype=jnp.float32, spec=()):
        spec = PartitionSpec(*spec, *[None] * (len(leading) - len(spec)), *mesh.axis_names[1:])
        return jax.ShapeDtypeStruct((*leading, *shape), dtype, sharding=NamedSharding(mesh, spec))

    def gradient(mask, edge, window, states, params):
        tissue = SplitGrid(shape, (0.05,) * 3, mask, 9, False, sizes[1:], 4)
        simulation = Simulation(get_model("aliev-panfilov"), tissue, "rk4")
        return layout.run(member_gradient, (simulation, edge, window), states, params, steps=8)

    params = jax.ShapeDtypeStruct(
        (8, 7), jnp.float32, sharding=NamedSharding(mesh, PartitionSpec("members"))
    )
    arguments = (
        abstract((), bool),
        abstract((), int),
        abstract((frames,)),
        abstract((8, 2), spec=["members"]),
        params,
    )
    exported = jax.export.export(jax.jit(gradient), platforms=["cuda"])(*arguments)
    program = exported.mlir_module()

    assert exported.nr_devices == np.prod(sizes)
    collectives = re.findall(r"stablehlo\.(all_\w+|collective_\w+|reduce_scatter)", program)
    assert set(collectives) == {"collective_permute", "all_reduce"}
    assert not re.search(r"stablehlo\.custom_call @hpcfit", program)
    for dimensions in re.findall(
        r'"stablehlo\.all_reduce".*?\}\) : \(tensor<([\dx]*)\w+>', program, re.S
    ):
        assert np.prod([int(n) for n in dimensions.split("x") if n]) <= 64
    for line in (line for line in program.splitlines() if "collective_permute" in line):
        assert 4 in [int(n) for n in re.search(r": \(tensor<([\dx]+)x", line)[1].split("x")[-2:]]
        pairs = np.array(re.findall(r"\[(\d+), (\d+)\]", line), int)
        source, target = (np.array(np.unravel_index(ends, sizes)) for ends in pairs.T)
        assert (np.abs(source - target).sum(0) == 1).all()
        assert (source[0] == target[0]).all()
    # Outside the one manual region nothing computes, so nothing there can be gathered.
    outer = program[: program.index("sdy.manual_computation")]
    assert program.count("sdy.manual_computation") == 1
    assert set(re.findall(r"= stablehlo\.(\w+)", outer)) <= {"constant"}
