"""Traces the waves that reach a surface back into the wall.

Nudging sends waves inwards from the surface, and so is wrong wherever they really come out. The
phase p of waves of one period obeys the eikonal equation |grad p| = q, in the metric of the
diffusion A. With z = exp(i p) that needs nothing but A, since |grad p|^2 = -Re(z* A z). Each phase
is advanced until it holds, which gives the solution whose waves all leave through the surface.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.geometry.geometry import Geometry
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.harmonics import parts_on
from hpcfit.inference.problem import Problem

RETREAT = 0.1  # of the full rate. Beside a core the gradient is too steep, and the phase would spin
CROSSINGS = 8  # of the depth, after which the solution no longer changes
MOST_ITERATIONS = 20_000


def wavenumbers(problem: Problem, estimate: Estimate, z: np.ndarray) -> np.ndarray:
    """At each cell: q, and the plain |grad p|, which is 2 pi over the wavelength."""
    shared, vector = problem.observer(maps=estimate.maps), problem.parameters.vector(estimate.logs)
    found = problem.layout.run_one(_wavenumbers, shared, parts_on(problem.layout, z), vector)[0]
    return problem.layout.gather(found)[0]


def traced_back(
    problem: Problem, estimate: Estimate, z: np.ndarray, q: float, depth: float
) -> np.ndarray:
    """z of size 1 everywhere, from one that is NaN in a wall of this `depth`, in wavelengths."""
    params = problem.parameters.params(estimate.logs)
    headroom = 1 if estimate.maps is None else math.exp(jnp.abs(estimate.maps).max())
    step = 0.9 / (headroom * float(problem.simulation.geometry.fastest_diffusion(params)))
    # An iteration carries news over 2 q^2 step radians of the wave.
    needed = CROSSINGS * 2 * math.pi * depth / max(2 * q**2 * step, 1e-30)
    count = np.int32(min(math.ceil(needed), MOST_ITERATIONS))
    shared = problem.observer(maps=estimate.maps), np.float32(q), np.float32(step), count
    vector = problem.parameters.vector(estimate.logs)
    found = problem.layout.run_one(_traced_back, shared, parts_on(problem.layout, z), vector)[0]
    real, imaginary = problem.layout.gather(found)[0]
    return real + 1j * imaginary


def _unit(z: Array) -> Array:
    return z / (jnp.abs(z) + 1e-20)


def _diffusion(geometry: Geometry, z: Array, params: Any) -> Array:
    return geometry.diffusion(z.real, params) + 1j * geometry.diffusion(z.imag, params)


def _slope(z: Array, diffusion: Array) -> Array:
    return jnp.sqrt(jnp.maximum(-(z.conj() * diffusion).real, 0))


def _wavenumbers(observer: Any, parts: Array, vector: Array) -> tuple[Array, None]:
    geometry, z = observer.simulation.geometry, _unit(parts[0] + 1j * parts[1])
    plain = geometry.laplacian(z.real) + 1j * geometry.laplacian(z.imag)
    diffusion = _diffusion(geometry, z, geometry.resolved(observer.named(vector)))
    return jnp.stack([_slope(z, diffusion), _slope(z, plain)]), None


def _traced_back(shared: Any, parts: Array, vector: Array) -> tuple[Array, None]:
    observer, q, step, count = shared
    geometry = observer.simulation.geometry
    params, is_known = geometry.resolved(observer.named(vector)), jnp.isfinite(parts[0])
    known = _unit(jnp.where(is_known, parts[0] + 1j * parts[1], 0))

    def relax(_: Array, z: Array) -> Array:
        diffusion = _diffusion(geometry, z, params)
        advance = 2 * q * step * jnp.maximum(q - _slope(z, diffusion), -RETREAT * q)
        return jnp.where(is_known, known, _unit(z * jnp.exp(1j * advance) + step * diffusion))

    z = jax.lax.fori_loop(0, count, relax, known)
    return jnp.stack([z.real, z.imag]), None
