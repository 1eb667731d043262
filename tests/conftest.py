import gc
import os
from pathlib import Path

# Nearly all of the tests' time goes on compiling, for runs that take moments.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
# The workers fill the cores already, so helper threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("HPCFIT_THREADS", "1")

import jax
import numpy as np
import pytest
import submitit  # noqa: F401  # imported later, its logging setup would close pytest's stderr
from jaxtyping import install_import_hook
from support import checking

# Every call in these checks its arguments' types and shapes.
install_import_hook(
    [
        "hpcfit.forcing",
        "hpcfit.measurements",
        "hpcfit.solvers",
        *(f"hpcfit.geometry.{name}" for name in ("geometry", "grid", "particles", "split_grid")),
        *(f"hpcfit.inference.{name}" for name in ("losses", "nudging", "observer", "window")),
    ],
    f"{checking.__name__}.checked",
)

from support import cases, reference  # noqa: E402

jax.config.update("jax_num_cpu_devices", 8)


@pytest.fixture(scope="session", autouse=True)
def compile_cache(tmp_path_factory):
    """One for all workers and the commands that they start, and not the user's own."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    os.environ.setdefault("HPCFIT_CACHE", str(folder))
    jax.config.update("jax_compilation_cache_dir", f"{os.environ['HPCFIT_CACHE']}/in-process")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True)
def room_to_compile(request):
    """A fit's programs take thousands of memory maps, and XLA crashes at Linux's 65,530."""
    maps = Path("/proc/self/maps")
    is_heavy = any(map(request.node.get_closest_marker, ("thorough", "long")))
    if is_heavy and maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def cable(tmp_path_factory):
    """A pulse going round a ring, from the reference solver."""
    x = np.arange(64)
    start = np.stack([0.95 * ((x > 12) & (x < 22)), 1.6 * (x < 15)])
    movie = reference.movie(start, cases.TRUTH, dx=0.03, dt=1.75, frames=80, spin_up=60, ring=True)
    return cases.Case.write(tmp_path_factory.mktemp("cable"), movie, fitted=60, ring=True)


@pytest.fixture(scope="session")
def spiral(tmp_path_factory):
    y, x = np.indices((48, 48)) - 23.5
    phase = np.arctan2(y, x) / (2 * np.pi) % 1
    start = np.stack([0.95 * (phase < 0.15), 1.8 * ((phase > 0.1) & (phase < 0.5))])
    movie = reference.movie(start, cases.TRUTH, dx=0.03, dt=1.75, frames=80, spin_up=40)
    return cases.Case.write(tmp_path_factory.mktemp("spiral"), movie, fitted=60)
