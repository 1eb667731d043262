"""Compiles, caches and registers a kernel."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any, Literal

import jax
import jaxlib

from hpcfit import cache
from hpcfit.cluster.allocation import usable_cores
from hpcfit.models.ionic import IonicModel
from hpcfit.models.model import Model
from hpcfit.solvers.kernels.codegen import KernelUnavailable, kinetics_source, reaction_source
from hpcfit.solvers.kernels.cpu.ionic_source import ionic_source

HEADERS = Path(__file__).parent
FLAGS = [
    "-std=c++17",
    "-O2",
    "-fpeel-loops",
    "-fno-tree-vectorize",  # the sources use vectors themselves
    "-shared",
    "-fPIC",
    "-pthread",
    "-fvisibility=hidden",
    "-w",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fno-trapping-math",
]
FLAGS.append("-march=native" if platform.machine() == "x86_64" else "-mcpu=native")

Kind = Literal["forward", "tangent", "adjoint"]


@functools.cache
def load_kernel(
    model: Model, bulk: bool, weighted: bool, coupled: bool, kind: Kind, stages: int = 4
) -> str:
    """The name under which XLA knows this grid kernel.

    A `coupled` one has derivatives in its weights. A tangent one advances a `linearised` model.
    An adjoint one runs both ways, and takes the longest to compile. A step of one stage is
    Euler's, and of four Runge-Kutta's.
    """
    values = {"BULK": bulk, "WEIGHTED": weighted, "COUPLED": coupled, "EULER": stages == 1}
    values |= {"TANGENT": kind == "tangent", "ADJOINT": kind == "adjoint"}
    switches = (f"#define {name} {int(value)}" for name, value in values.items())
    if stages == 1:
        assert isinstance(model, IonicModel)
        # A tangent reads nearly every term on the way to a rate, which is too many for a table.
        kinetics = ionic_source(model, kind == "adjoint", is_tabulated=kind != "tangent")
    else:
        kinetics = kinetics_source(model, kind == "adjoint")
    lines = '#include "simd.h"', *switches, kinetics
    return load_library("\n".join([*lines, '#include "handler.h"\n']))


@functools.cache
def load_neighbour_kernel() -> str:
    return load_library('#include "neighbours.h"\n')


@functools.cache
def load_strang_kernel(model: Model, whole: bool = True) -> str:
    """For `whole` forward steps, or else for their reaction and its pull-back."""
    header = f'#include "{"strang" if whole else "reaction"}.h"\n'
    return load_library("\n".join(['#include "simd.h"', reaction_source(model), header]))


def call(kernel: str, like: Any, *operands: Any) -> Any:
    """Runs a loaded kernel, whose results have the shapes of the arrays in `like`."""
    results = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)
    return jax.ffi.ffi_call(kernel, results, vmap_method="expand_dims")(*operands)


def load_library(source: str) -> str:
    """The name under which XLA knows the `compute` of this C++ source."""
    headers = [header.read_text() for header in sorted(HEADERS.glob("*.h"))]
    recipe = "\n".join([source, *headers, *FLAGS, jaxlib.__version__])
    name = f"hpcfit_{hashlib.sha256(recipe.encode()).hexdigest()[:20]}"
    path = cache.cache_directory() / f"{name}.so"
    if not cache.recall(path.name):  # loading a truncated library would crash the process
        _compile(source, path.name)
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise KernelUnavailable(f"cannot load {path}: {error}") from error
    library.hpcfit_set_threads(_thread_count())
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library.hpcfit_call), platform="cpu")
    return name


def _thread_count() -> int:
    if os.environ.get("HPCFIT_THREADS", "").isdigit():
        return max(1, int(os.environ["HPCFIT_THREADS"]))
    return max(1, usable_cores() // jax.local_device_count())


def _compile(source: str, name: str) -> None:
    found = next(filter(shutil.which, ("g++", "c++", "clang++")), "")
    compiler = shlex.split(os.environ.get("CXX") or found)
    if not compiler:
        raise KernelUnavailable("no C++ compiler was found; install g++ or set CXX")
    includes = [f"-I{HEADERS}", f"-I{jax.ffi.include_dir()}"]
    try:
        with tempfile.TemporaryDirectory(dir=cache.cache_directory()) as folder:
            built = Path(folder, name)
            command = [*compiler, *FLAGS, *includes, "-x", "c++", "-", "-o", str(built)]
            subprocess.run(command, input=source, text=True, capture_output=True, check=True)
            cache.keep(name, built.read_bytes())
    except subprocess.CalledProcessError as error:
        raise KernelUnavailable(f"{compiler[0]} failed: {error.stderr.strip()[:500]}") from error
    except OSError as error:
        raise KernelUnavailable(f"cannot compile with {compiler[0]}: {error}") from error
