"""Ties a run directory to one job and its input files, for good."""

import functools
import hashlib
import importlib.metadata
import json
import platform
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from hpcfit.atomic import replacing, write_text
from hpcfit.errors import InputError
from hpcfit.io.cell_models import names_a_file
from hpcfit.io.readers import open_array
from hpcfit.recipes.options import DEFAULTS
from hpcfit.service.jobs.given import NOTHING, Given
from hpcfit.service.jobs.job import FURTHER_PATH, MODEL_KEYS, PATH_KEYS, Job
from hpcfit.service.jobs.job_files import changed_settings, load_job, paths_in, to_toml
from hpcfit.service.reading import variable_of
from hpcfit.service.results.result import load
from hpcfit.service.runs.directory import RunDirectory, file_hash

PACKAGES = ("hpcfit", "jax", "jaxlib", "diffrax", "equinox", "optax", "orbax-checkpoint", "numpy")


def input_files(job: Job) -> dict[str, Path]:
    paths = paths_in(job.for_fitting().model_dump())
    return {key: Path(text) for key, text in paths.items() if text}


def input_hashes(job: Job, given: Given = NOTHING) -> dict[str, str]:
    files = {key: _content_hash(key, path, job) for key, path in input_files(job).items()}
    if not (given.model or given.measurement):
        return files
    from hpcfit.service.runs.fingerprints import fingerprints  # it needs JAX

    return files | fingerprints(job, given)


def _content_hash(key: str, path: Path, job: Job) -> str:
    if key == "fit.start_from":
        return hashlib.sha256(json.dumps(load(path).parameters).encode()).hexdigest()
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if FURTHER_PATH.fullmatch(key):
        job = job.each_recording()[key.split(".")[1]]
    # Earlier runs know a TIFF by the one file that they name.
    suffixes = (".gsh", ".rsh", *(".tif", ".tiff") * job.fourth_defaults)
    has_parts = path.is_dir() or path.suffix.lower() in suffixes
    if has_parts and (files := open_array(path, variable_of(job)).files):
        parts = "".join(file_hash(file) for file in files)
        return hashlib.sha256(parts.encode()).hexdigest()
    status = path.stat()
    return _file_hash(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@functools.lru_cache(maxsize=256)
def _file_hash(path: Path, *_: int) -> str:
    return file_hash(path)


def as_started(run: RunDirectory, job: Job) -> Job:
    """A run keeps the defaults of the release that began it, as its checkpoints depend on them.

    It also keeps its own copy of a model file, which the original need not outlive.
    """
    if not (run.exists() and run.job.exists()):
        return job
    earlier = load_job(run.job, {})
    started, given, copy = earlier.defaults or 1, Path(job.model.name), Path(earlier.model.name)
    if names_a_file(given.name) and names_a_file(copy.name) and copy.is_file():
        is_same = (
            file_hash(given) == file_hash(copy) if given.is_file() else given.name == copy.name
        )
        job = job.with_model(str(copy)) if is_same else job
    if job.defaults not in (None, started):
        raise InputError(f"{run.path}: this run was started with defaults = {started}")
    return job.model_copy(update={"defaults": started})


def check_unchanged(run: RunDirectory, job: Job, hashes: dict[str, str]) -> None:
    if not run.exists():
        return
    changes = changed_settings(load_job(run.job, {}), job) if run.job.exists() else []
    known, files = run.read("provenance")["input_hashes"], input_files(job)
    for key in known | hashes if known and hashes else ():
        if known.get(key) != hashes.get(key):
            what = (
                f"the input {files.get(key, 'file')}"
                if key in (*PATH_KEYS, *MODEL_KEYS) or FURTHER_PATH.fullmatch(key)
                else "the one given to hpcfit.fit"
            )
            changes.append(f"{key}: {what} is not the one it began with")
    if changes:
        raise InputError(
            f"{run.path}: this run was started with something else ({'; '.join(changes)}); "
            "change it back, or choose another --out"
        )


def register(run: RunDirectory, job: Job, hashes: dict[str, str]) -> None:
    """Call with the directory owned, after `check_unchanged`. Unusable input has no hashes yet."""
    provenance = run.read("provenance") or {"seed": job.seed, "input_hashes": {}, "attempts": []}
    run.write("provenance", provenance | ({"input_hashes": hashes} if hashes else {}))
    if names_a_file(job.model.name) and (source := Path(job.model.name)).is_file() and hashes:
        run.model_folder.mkdir(exist_ok=True)
        with replacing(copy := run.model_folder / source.name) as partial:
            partial.write_bytes(source.read_bytes())
        job = job.with_model(str(copy.relative_to(run.path)))
    write_text(run.job, to_toml(job.model_copy(update={"defaults": job.defaults or DEFAULTS})))


def record_attempt(run: RunDirectory, details: dict[str, Any]) -> int:
    """Notes where and with what this start runs. Returns how many came before it."""
    provenance = run.read("provenance")
    attempt = {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "host": platform.node(),
        "versions": {"python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in PACKAGES},
    }
    provenance["attempts"].append(attempt | details)
    run.write("provenance", provenance)
    return len(provenance["attempts"]) - 1
