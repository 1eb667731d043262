"""Picks the fastest solver that this machine can run."""

import logging

import jax

from hpcfit.errors import InputError
from hpcfit.models.model import Model
from hpcfit.solvers.fused.build import load_kernel
from hpcfit.solvers.fused.codegen import KernelUnavailable
from hpcfit.solvers.fused.solver import Fused
from hpcfit.solvers.runge_kutta import STAGES, RungeKutta
from hpcfit.solvers.solver import Solver
from hpcfit.tissue.tissue import Tissue

log = logging.getLogger(__name__)


def choose_solver(name: str, model: Model, tissue: Tissue, tolerance: float = 1e-4) -> Solver:
    if name == "tsit5":
        from hpcfit.solvers.tsit5 import Tsit5  # Diffrax takes a second to import

        return Tsit5(tolerance)
    if name == "rk4" or (name == "auto" and jax.default_backend() != "cpu"):
        return RungeKutta()
    try:
        if jax.default_backend() != "cpu":
            raise KernelUnavailable("they run on CPUs only")
        if jax.config.read("jax_enable_x64"):
            raise KernelUnavailable("they work in float32, and JAX is set to float64")
        if tissue.reach < STAGES:
            raise KernelUnavailable(f"they need a halo of at least {STAGES} cells")
        load_kernel(model, len(tissue.shape) == 3, tissue.mask is not None)
    except KernelUnavailable as reason:
        if name == "fused":
            raise InputError(f"solver.name: no fused kernels: {reason}") from None
        log.warning("No fused kernels: %s. Falling back to the slower rk4 solver.", reason)
        return RungeKutta()
    return Fused()
