"""What Slurm's variables say about the job step that this process belongs to."""

import os


def step_key() -> str:
    """The same for all of a step's tasks, and new for every step and every restart."""
    return "-".join(
        os.environ.get(f"SLURM_{n}", "0") for n in ("JOB_ID", "STEP_ID", "RESTART_COUNT")
    )


def tasks_on_node() -> int:
    return len(os.environ.get("SLURM_GTIDS", "0").split(","))


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def memory_on_node() -> int:
    """In bytes, or 0 if Slurm sets no limit."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdigit() else 0

    return 2**20 * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"))
