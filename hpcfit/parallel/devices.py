"""Starts JAX on the devices that a job asks for."""

import contextlib
import os
from pathlib import Path

import jax

from hpcfit.cache import cache_directory
from hpcfit.cluster.allocation import memory_on_node, tasks_on_node, usable_cores
from hpcfit.errors import InputError
from hpcfit.parallel.gpu_driver import explain_cuda_failures

MAX_CPU_DEVICES = 256
THREADS = 4  # of XLA's for each CPU device; with one, they can all be waiting for each other


def request_cpu_devices(count: int | None) -> None:
    """Has an effect only before JAX first computes, and only where there is no GPU."""
    explain_cuda_failures()
    if count and count <= MAX_CPU_DEVICES and jax.config.jax_num_cpu_devices < 0:  # type: ignore[attr-defined]
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", count)
            if count > 1 and usable_cores() < THREADS * count:
                os.environ.setdefault("PJRT_NPROC", str(THREADS * count))


def start_devices(count: int | None) -> int:
    """Returns how many will be used: `count`, or all."""
    request_cpu_devices(count)
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        jax.config.update("jax_compilation_cache_dir", str(cache_directory() / "xla"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.01)
    present = jax.device_count()
    if count and (count > present or (count < present and jax.process_count() > 1)):
        remedy = f"ask for {present}"
        if jax.default_backend() == "cpu" and jax.process_count() == 1:
            remedy += f", or set JAX_NUM_CPU_DEVICES before JAX starts (at most {MAX_CPU_DEVICES})"
        raise InputError(f"devices.count: {count} asked for, but {present} present; {remedy}")
    return count or present


def memory_per_device() -> float:
    """In bytes. CPU devices share the least of the machine's, the container's and Slurm's."""
    if statistics := jax.local_devices()[0].memory_stats():
        return float(statistics["bytes_limit"])
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    least = min([*limits, memory_on_node() or limits[0]])
    return least / tasks_on_node() / jax.local_device_count()
