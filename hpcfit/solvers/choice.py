"""Picks the fastest solver that this machine can run."""

import logging

import jax

from hpcfit.errors import InputError
from hpcfit.models.model import Model
from hpcfit.solvers.fused.build import load_kernel, load_neighbour_kernel, load_strang_kernel
from hpcfit.solvers.fused.codegen import KernelUnavailable
from hpcfit.solvers.fused.solver import Fused
from hpcfit.solvers.runge_kutta import STAGES, RungeKutta
from hpcfit.solvers.solver import Solver
from hpcfit.tissue.tissue import Tissue

log = logging.getLogger(__name__)


def choose_solver(name: str, model: Model, tissue: Tissue, tolerance: float = 1e-4) -> Solver:
    if name == "strang":
        raise InputError("solver.name: strang is for particles; grids take fused, rk4 or tsit5")
    if name == "tsit5":
        from hpcfit.solvers.tsit5 import Tsit5  # Diffrax takes a second to import

        return Tsit5(tolerance)
    if name == "rk4" or (name == "auto" and jax.default_backend() != "cpu"):
        return RungeKutta()
    try:
        _check_platform()
        if tissue.reach < STAGES:
            raise KernelUnavailable(f"they need a halo of at least {STAGES} cells")
        load_kernel(model, len(tissue.shape) == 3, tissue.mask is not None)
    except KernelUnavailable as reason:
        _refuse_or_warn(name, reason, "rk4")
        return RungeKutta()
    return Fused()


def choose_neighbour_kernel(name: str, model: Model) -> str | None:
    """For particles, which have one solver. "strang" asks for it in pure JAX."""
    if name in ("rk4", "tsit5"):
        raise InputError(f"solver.name: particles take auto, fused or strang, and not {name}")
    if name == "strang" or (name == "auto" and jax.default_backend() != "cpu"):
        return None
    try:
        _check_platform()
        load_strang_kernel(model)
        return load_neighbour_kernel()
    except KernelUnavailable as reason:
        _refuse_or_warn(name, reason, "pure JAX")
    return None


def _check_platform() -> None:
    if jax.default_backend() != "cpu":
        raise KernelUnavailable("they run on CPUs only")
    if jax.config.read("jax_enable_x64"):
        raise KernelUnavailable("they work in float32, and JAX is set to float64")


def _refuse_or_warn(name: str, reason: KernelUnavailable, fallback: str) -> None:
    if name == "fused":
        raise InputError(f"solver.name: no fused kernels: {reason}") from None
    log.warning("No fused kernels: %s. Falling back to the slower %s solver.", reason, fallback)
