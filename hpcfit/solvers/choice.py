"""Picks the fastest solver that this machine can run."""

import dataclasses
import logging

import jax

from hpcfit.errors import InputError, suggestion
from hpcfit.geometry.geometry import Geometry
from hpcfit.geometry.grid import Grid
from hpcfit.geometry.split_grid import SplitGrid
from hpcfit.models.ionic import IonicModel
from hpcfit.models.model import Model
from hpcfit.numerics.platform import target_platform
from hpcfit.solvers.exponential import Exponential, FusedExponential, stepped
from hpcfit.solvers.fused import Fused
from hpcfit.solvers.kernels.codegen import KernelUnavailable, kinetics_source
from hpcfit.solvers.kernels.cpu.build import load_kernel, load_neighbour_kernel, load_strang_kernel
from hpcfit.solvers.runge_kutta import STAGES, RungeKutta
from hpcfit.solvers.solver import Solver

NAMES = ("auto", "fused", "rk4", "tsit5", "strang", "exponential")
UNROLLED = 16  # calls of a kernel compile in no time, and a loop would copy the state at each

log = logging.getLogger(__name__)


def choose_solver(
    name: str, model: Model, geometry: Geometry, tolerance: float = 1e-4
) -> tuple[Solver, Geometry]:
    """Also returns the geometry, which on particles has a kernel of its own."""
    if name not in NAMES:
        raise InputError(f"unknown solver '{name}'; {suggestion(name, NAMES)}")
    is_grid = isinstance(geometry, Grid | SplitGrid)
    if isinstance(model, IonicModel) and is_grid:
        return _for_a_file(name, model, geometry)
    if name == "exponential":
        raise InputError("solver.name: exponential is for CellML and Myokit models on grids")
    if name in ("auto", "fused") and target_platform() == "gpu":
        return _for_gpu(name, model, geometry, is_grid), geometry
    if not is_grid:
        from hpcfit.solvers.strang import Strang  # particles import SciPy's solvers, which is slow

        return Strang(), dataclasses.replace(geometry, kernel=_neighbour_kernel(name, model))  # type: ignore[call-arg]
    if name == "strang":
        raise InputError("solver.name: strang is for particles; grids take fused, rk4 or tsit5")
    if name == "tsit5":
        from hpcfit.solvers.tsit5 import Tsit5  # Diffrax takes a second to import

        return Tsit5(tolerance), geometry
    if name == "rk4" or (name == "auto" and target_platform() != "cpu"):
        return RungeKutta(), geometry
    try:
        _check_platform()
        _check_grid(geometry)
        kinetics_source(model, True)  # so that a gradient will not be refused later
        return Fused(), _with_kernel(model, geometry, STAGES)
    except KernelUnavailable as reason:
        _refuse_or_warn(name, reason, "rk4")
        return RungeKutta(), geometry


def _for_a_file(name: str, model: IonicModel, geometry: Geometry) -> tuple[Solver, Geometry]:
    if name not in ("auto", "fused", "exponential"):
        raise InputError(
            f"solver.name: the gates of {model.name} are too stiff for {name}; choose auto, fused "
            "or exponential"
        )
    if name == "exponential":
        return Exponential(), geometry
    try:
        if target_platform() != "cpu":
            raise KernelUnavailable("those for CellML and Myokit models run on CPUs only")
        _check_platform()
        _check_grid(geometry)
        return FusedExponential(), _with_kernel(stepped(model), geometry, 1)
    except KernelUnavailable as reason:
        _refuse_or_warn(name, reason, "exponential")
        return Exponential(), geometry


def _with_kernel(model: Model, geometry: Geometry, stages: int) -> Geometry:
    """Compiles the forward kernel, to learn now whether that works."""
    is_masked = geometry.is_masked if isinstance(geometry, SplitGrid) else geometry.mask is not None
    load_kernel(model, len(geometry.shape) == 3, is_masked, False, "forward", stages)
    if isinstance(geometry, SplitGrid):
        return dataclasses.replace(geometry, unrolled=UNROLLED)
    return geometry


def _neighbour_kernel(name: str, model: Model) -> str | None:
    """Particles have one solver, and "strang" asks for it in pure JAX."""
    if name in ("rk4", "tsit5"):
        raise InputError(f"solver.name: particles take auto, fused or strang, and not {name}")
    if name == "strang" or (name == "auto" and target_platform() != "cpu"):
        return None
    try:
        _check_platform()
        load_strang_kernel(model)
        return load_neighbour_kernel()
    except KernelUnavailable as reason:
        _refuse_or_warn(name, reason, "pure JAX")
    return None


def _for_gpu(name: str, model: Model, geometry: Geometry, is_grid: bool) -> Solver:
    from hpcfit.solvers.kernels.gpu import solvers, stand_in, trial

    solver = (solvers.GpuRungeKutta if is_grid else solvers.GpuStrang)(insists=name == "fused")
    try:
        _check_platform()
        if is_grid:
            _check_grid(geometry)
    except KernelUnavailable as reason:
        _refuse_or_warn(name, reason, solver.plain.name)
        return solver.plain
    if not (found := trial.objection(solver, stand_in.Use.of(model, geometry, {}))):
        return solver
    if name == "fused":
        raise InputError(f"solver.name: no fused kernels: {found}")
    return solver.plain


def _check_grid(geometry: Geometry) -> None:
    if type(geometry) not in (Grid, SplitGrid):
        raise KernelUnavailable(f"they cannot follow the methods of {type(geometry).__name__}")
    if geometry.reach < STAGES:
        raise KernelUnavailable(f"they need a halo of at least {STAGES} cells")


def _check_platform() -> None:
    if target_platform() not in ("cpu", "gpu"):
        raise KernelUnavailable("they run on CPUs and NVIDIA's GPUs only")
    if jax.dtypes.canonicalize_dtype(float) != "float32":
        raise KernelUnavailable("they work in float32, and JAX is set to float64")


def _refuse_or_warn(name: str, reason: KernelUnavailable, fallback: str) -> None:
    if name == "fused":
        raise InputError(f"solver.name: no fused kernels: {reason}") from None
    log.warning("No fused kernels: %s. Falling back to the slower %s solver.", reason, fallback)
