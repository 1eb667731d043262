"""The layout of devices, members x domain, and the way to run per-member code on it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from hpcfit.geometry.geometry import Geometry
from hpcfit.geometry.grid import Grid
from hpcfit.geometry.split_grid import SplitGrid, device_axis
from hpcfit.geometry.view import Region
from hpcfit.numerics.platform import target_platform
from hpcfit.parallel.turns import in_turn

MEMBERS = "members"
MemberFunction = Callable[..., tuple[Any, Any]]
"""(shared, fields, values, **options) -> (fields, values), for one member on one device."""


def array_bytes(block: tuple[int, ...], splits: tuple[int, ...], halo: int) -> int:
    """Of one field on one device, with its halo."""
    return 4 * math.prod(n + 2 * halo * (parts > 1) for n, parts in zip(block, splits, strict=True))


@dataclass(frozen=True)
class Layout:
    """Where the cells of a tissue of this `shape`, and the members of a batch, are held."""

    shape: tuple[int, ...]
    devices: Mesh | AbstractMesh
    halo: int = 4

    @classmethod
    def create(
        cls, shape: tuple[int, ...], groups: int = 1, splits: tuple[int, ...] = (), halo: int = 4
    ) -> "Layout":
        """`groups` of devices run different members; each cuts the tissue into `splits` blocks."""
        sizes = (groups, *(splits or (1,) * len(shape)))
        devices = np.array(jax.devices()[: math.prod(sizes)]).reshape(sizes)
        return cls(shape, Mesh(devices, (MEMBERS, *map(device_axis, range(len(shape))))), halo)

    @property
    def groups(self) -> int:
        return self.devices.axis_sizes[0]

    @property
    def splits(self) -> tuple[int, ...]:
        return tuple(self.devices.axis_sizes[1:])

    @property
    def padded_shape(self) -> tuple[int, ...]:
        return tuple(
            -(-n // parts) * parts for n, parts in zip(self.shape, self.splits, strict=True)
        )

    @property
    def block(self) -> tuple[int, ...]:
        return tuple(n // parts for n, parts in zip(self.padded_shape, self.splits, strict=True))

    @property
    def array_bytes(self) -> int:
        return array_bytes(self.block, self.splits, self.halo)

    def sharding(self, leading: int) -> NamedSharding:
        """Of an array whose spatial axes follow this many others."""
        return NamedSharding(self.devices, self._spec(*[None] * leading))

    def place(
        self, read: Callable[[Region], np.ndarray], leading: tuple[int, ...] = (), fill: Any = 0
    ) -> Array:
        """A sharded array. `read` is asked only for the regions that this process holds."""

        @functools.cache
        def block(bounds: tuple[tuple[int, int], ...]) -> np.ndarray:
            sizes = zip(bounds, self.shape, strict=True)
            values = read(tuple(slice(min(a, n), min(b, n)) for (a, b), n in sizes))
            wanted = (*leading, *(b - a for a, b in bounds))
            missing = [(0, n - have) for n, have in zip(wanted, np.shape(values), strict=True)]
            return np.pad(values, missing, constant_values=fill) if missing else np.asarray(values)

        def callback(index: Any) -> np.ndarray:
            spatial = zip(index[len(leading) :], self.padded_shape, strict=True)
            return block(tuple(part.indices(n)[:2] for part, n in spatial))

        shape = (*leading, *self.padded_shape)
        return jax.make_array_from_callback(shape, self.sharding(len(leading)), callback)

    def scatter(self, whole: np.ndarray, fill: Any = 0) -> Array:
        leading = whole.shape[: whole.ndim - len(self.shape)]
        return self.place(
            lambda region: whole[(slice(None),) * len(leading) + region], leading, fill
        )

    def gather(self, spatial: Array) -> np.ndarray:
        """The whole array on every process, without its padding. For writing results."""
        return self.to_host(spatial)[(..., *map(slice, self.shape))]

    def to_host(self, values: Any) -> Any:
        if jax.process_count() > 1:
            values = _replicate(values, NamedSharding(self.devices, PartitionSpec()))
        return jax.tree.map(np.array, values)

    def grid(
        self,
        spacing: tuple[float, ...],
        stencil: int,
        ring: bool,
        mask: np.ndarray | None,
        offsets: np.ndarray | None = None,
    ) -> Geometry:
        if math.prod(self.splits) == 1:
            placed, beside = (None if x is None else self.scatter(x) for x in (mask, offsets))
            return Grid(self.shape, spacing, placed, stencil, ring, offsets=beside)
        placed = self.scatter(np.broadcast_to(True, self.shape) if mask is None else mask)
        cut = self.splits, self.halo, mask is not None, self.groups > 1
        return SplitGrid(self.shape, spacing, placed, stencil, ring, *cut)

    def run(
        self, function: MemberFunction, shared: Any, fields: Any, values: Any, **options: Any
    ) -> tuple[Any, Any]:
        """`function` for each member of a batch, compiled once for each set of `options`.

        `shared` holds scalars, and arrays that end in the spatial axes. `fields` are
        (members, any, *space), and `values` are small arrays that lead with members.
        """
        static = function, tuple(sorted(options.items())), self._most_steps(values)
        return _run(self, *static, shared, fields, values)

    def lowered(
        self,
        function: MemberFunction,
        shared: Any,
        fields: Any,
        values: Any,
        options: dict[str, Any],
        gpus: list[Any],
    ) -> jax.stages.Lowered:
        """What `run` would compile on these GPUs, which need not exist. Arrays may be shapes."""
        mesh = Mesh(np.reshape(gpus, self.devices.axis_sizes), self.devices.axis_names)

        def placed(spec: PartitionSpec, arrays: Any) -> Any:
            def shape_of(x: Any) -> jax.ShapeDtypeStruct:
                dtype = jax.dtypes.canonicalize_dtype(jnp.result_type(x))
                return jax.ShapeDtypeStruct(np.shape(x), dtype, sharding=NamedSharding(mesh, spec))

            return jax.tree.map(shape_of, arrays)

        arguments = jax.tree.map(placed, self._specs(shared), (shared, fields, values))
        static = function, tuple(sorted(options.items())), self._most_steps(values)
        traced = _run.trace(Layout(self.shape, mesh, self.halo), *static, *arguments)
        return traced.lower(lowering_platforms=("cuda",))

    def run_one(
        self, function: MemberFunction, shared: Any, fields: Any, values: Any, **options: Any
    ) -> tuple[Any, Any]:
        """The same for one member, whose `fields` are stores and whose `values` are on the host."""
        fields, values = self.run(function, shared, *self.batch_of_one(fields, values), **options)
        return self.select(fields, 0), jax.tree.map(lambda x: x[0], self.to_host(values))

    def run_together(
        self, function: MemberFunction, shared: Any, fields: Any, values: Any
    ) -> tuple[Any, Any]:
        """The same for any number of members, all of whose results every device then holds."""
        if self.groups == 1:
            return self.run(function, shared, fields, values)
        count = len(fields)
        members = np.arange(count + -count % self.groups) % count
        batch = self.take(fields, members), jax.tree.map(lambda x: x[members], values)
        everywhere = NamedSharding(self.devices, PartitionSpec())
        return _take(self.run(function, shared, *batch), np.arange(count), everywhere)

    def batch_of_one(self, fields: Any, values: Any) -> tuple[Any, Any]:
        """A copy of one member for each group of devices."""
        copies = np.zeros(self.groups, int)
        batch = self.take(fields, copies) if jax.tree.leaves(fields) else fields
        return batch, jax.tree.map(lambda x: np.asarray(x)[None][copies], values)

    def take(self, fields: Any, members: np.ndarray) -> Any:
        """A batch from stored (members, any, *space) arrays, which every group holds."""
        return _take(fields, members, NamedSharding(self.devices, self._spec(MEMBERS, None)))

    def put(self, fields: Any, members: np.ndarray, batch: Any) -> Any:
        """Store a batch. Members numbered past the end are a batch's padding, and are dropped."""
        return _put(fields, members, batch, self.sharding(2))

    def select(self, fields: Any, member: int) -> Any:
        """One member of a batch or a store, as a store of its own."""
        return _take(fields, np.array([member]), self.sharding(2))

    def zeros(self, members: int, count: int) -> Array:
        shape = (members, count, *self.padded_shape)
        return jnp.zeros(shape, jnp.float32, device=self.sharding(2))

    def _most_steps(self, values: Any) -> int | None:
        """Split over GPUs, a frame has a fixed number of exchanges, which spares a wait for the
        host at each. The `steps` of any named tuples among the `values` bound it.
        """
        if math.prod(self.splits) == 1 or target_platform() != "gpu":
            return None
        nodes = jax.tree.leaves(values, is_leaf=lambda node: hasattr(node, "steps"))
        counts = [int(np.max(node.steps)) for node in nodes if hasattr(node, "steps")]
        return max(1, *counts) if counts else None

    def _specs(self, shared: Any) -> tuple[Any, PartitionSpec, PartitionSpec]:
        """Of `run`'s shared arrays, fields and values."""

        def shared_spec(leaf: Array) -> PartitionSpec:
            leading = np.ndim(leaf) - len(self.shape)
            return self._spec(*[None] * leading) if np.ndim(leaf) else PartitionSpec()

        return jax.tree.map(shared_spec, shared), self._spec(MEMBERS, None), PartitionSpec(MEMBERS)

    def _spec(self, *leading: str | None) -> PartitionSpec:
        return PartitionSpec(*leading, *self.devices.axis_names[1:])


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _run(
    layout: Layout,
    function: MemberFunction,
    options: Any,
    most_steps: int | None,
    shared: Any,
    fields: Any,
    values: Any,
) -> tuple[Any, Any]:
    def is_geometry(node: Any) -> bool:
        return isinstance(node, Geometry)

    def on_device(shared: Any, fields: Any, values: Any) -> tuple[Any, Any]:
        shared = jax.tree.map(
            lambda x: x.localised(most_steps) if is_geometry(x) else x, shared, is_leaf=is_geometry
        )
        return jax.vmap(functools.partial(function, shared, **dict(options)))(fields, values)

    specs = layout._specs(shared)
    talks_on_cpu = math.prod(layout.splits) > 1 and target_platform() == "cpu"
    return jax.shard_map(
        in_turn(on_device) if talks_on_cpu else on_device,
        mesh=layout.devices,
        in_specs=specs,
        out_specs=specs[1:],
        check_vma=False,  # Diffrax and the foreign calls do not track it
    )(shared, fields, values)


@functools.partial(jax.jit, static_argnums=1)
def _replicate(values: Any, sharding: NamedSharding) -> Any:
    return jax.lax.with_sharding_constraint(values, sharding)


@functools.partial(jax.jit, static_argnums=2)
def _take(fields: Any, members: Array, sharding: NamedSharding) -> Any:
    batch = jax.tree.map(lambda stored: stored.at[members].get(mode="clip"), fields)
    return jax.lax.with_sharding_constraint(batch, sharding)


@functools.partial(jax.jit, static_argnums=3)
def _put(fields: Any, members: Array, batch: Any, sharding: NamedSharding) -> Any:
    stored = jax.tree.map(lambda old, new: old.at[members].set(new, mode="drop"), fields, batch)
    return jax.lax.with_sharding_constraint(stored, sharding)
