"""Submits and resumes runs and studies. What is finished or already queued is left alone."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcfit.atomic import write_text
from hpcfit.errors import FitError, InputError
from hpcfit.service.cluster import executors
from hpcfit.service.cluster.local import start_locally
from hpcfit.service.cluster.profile import Profile, load_profile
from hpcfit.service.cluster.status import find_runs, statuses
from hpcfit.service.jobs.job_files import to_toml
from hpcfit.service.jobs.scenario_study import is_scenario_study
from hpcfit.service.planning import scenarios
from hpcfit.service.planning.planned import SCENARIOS, Planned, kind_of
from hpcfit.service.runs.directory import RunDirectory
from hpcfit.service.runs.locks import locked
from hpcfit.service.runs.scenario_files import is_scenario_run

PROFILE = "cluster.toml"
BUSY = "another hpcfit command is submitting here"

log = logging.getLogger(__name__)


def submit(
    source: Path, out: Path, overrides: Mapping[str, Any], profile: Profile | None
) -> list[str]:
    """Returns the lines to print."""
    root = _root(out)
    planned, study = _plan(source, root, overrides)
    _check_launch(root, planned, profile, study)
    with locked(root, ".submit", BUSY, timeout=60):
        if study:
            RunDirectory(root).write("study", study)
        return _start(root, planned, profile, study.get("throttle"))


def script(source: Path, out: Path, overrides: Mapping[str, Any], profile: Profile | None) -> str:
    """Checks everything that `submit` would, and writes nothing."""
    root = _root(out)
    planned, study = _plan(source, root, overrides)
    return _check_launch(root, planned, profile, study)


def resume(path: Path, profile: Profile | None, model: Path | None = None) -> list[str]:
    """`model` is the Python code that scenarios may execute."""
    found, own = statuses(find_runs(path.resolve()), strict=True), RunDirectory(_root(path))
    parent = RunDirectory(own.path.parent.parent)
    if not own.exists() and not own.read("study"):
        return [line for status in found for line in resume(status.run.path, profile, model)]
    root = parent if own.exists() and parent.read("study") else own
    if profile is None and (root.path / PROFILE).exists():
        profile = load_profile(root.path / PROFILE)
    idle = [status for status in found if status.can_resume]
    if profile is None and any(status.on_slurm for status in idle):
        raise InputError(
            f"{path}: it ran under sbatch; submit that script again, or give --cluster"
        )
    study, runs = root.read("study"), [status.run for status in idle]
    if kind_of(study) == SCENARIOS or is_scenario_run(own):
        planned = scenarios.plan_again(runs, model)
    elif model:
        raise InputError(f"{path}: --model is for scenarios; a fit resumes with its own model")
    else:
        from hpcfit.service.planning import fits

        planned = fits.plan_again(runs, bool(study))
    _check_launch(root.path, planned, profile, study)
    with locked(root.path, ".submit", BUSY, timeout=60):
        return _start(root.path, planned, profile, study.get("throttle"), len(found) - len(idle))


def _root(out: Path) -> Path:
    executors.check_name(out.resolve())
    return out.resolve()


def _plan(
    source: Path, root: Path, overrides: Mapping[str, Any]
) -> tuple[list[Planned], dict[str, Any]]:
    """The runs; and for a study, its record, in which earlier runs keep their folders."""
    if is_scenario_study(source, overrides):
        return scenarios.plan(source, root, overrides)
    from hpcfit.service.planning import fits  # it needs JAX

    return fits.plan(source, root, overrides)


def _files(planned: Sequence[Planned]) -> set[Path]:
    return {path for plan in planned for path in plan.inputs}


def _check_launch(
    root: Path, planned: Sequence[Planned], profile: Profile | None, study: dict[str, Any]
) -> str:
    sound = [plan for plan in planned if not plan.problem]
    if profile is None:
        return f"# With no --cluster, {len(sound)} run(s) would start in the background here."
    if kind_of(study) == SCENARIOS and max(profile.nodes, profile.gpus) > 1:
        log.warning("A scenario runs on one device, so the profile's other nodes or GPUs are idle.")
    runs = [plan.run for plan in sound]
    return executors.Batch(root, runs, _files(sound), profile, study.get("throttle")).script()


def _start(
    root: Path,
    planned: Sequence[Planned],
    profile: Profile | None,
    throttle: int | None,
    left: int = 0,
) -> list[str]:
    """Call with the submission lock held, so that what is idle stays idle."""
    ready, lines = [], []
    for plan, status in zip(
        planned, statuses([plan.run for plan in planned], strict=True), strict=True
    ):
        if not status.can_resume:
            left += 1
            continue
        _freeze(plan)
        if plan.problem:
            lines.append(f"Not started: {plan.problem}")
        else:
            ready.append(plan)
    runs = [plan.run for plan in ready]
    if runs and profile:
        write_text(root / PROFILE, to_toml(profile))
        try:
            executors.Batch(root, runs, _files(ready), profile, throttle).start()
        except (InputError, FitError) as error:
            for run in runs:
                run.note_failure(f"it was not queued: {error}")
            raise
    elif runs:
        (root / PROFILE).unlink(missing_ok=True)
        start_locally(root, runs, throttle)
    if runs:
        jobs = dict.fromkeys(run.read("submission")["job"].partition("_")[0] for run in runs)
        kind = "Slurm" if profile else "local"
        lines.append(f"Submitted {len(runs)} run(s) as {kind} job {', '.join(jobs)}.")
    return lines + [f"Left alone, as over or already under way: {left} run(s)."] * bool(left)


def _freeze(plan: Planned) -> None:
    run = plan.run
    with run.owned():
        plan.register()
        for name in ("cancelled", "last_start", "submission"):
            run.remove(name)
        if plan.problem:
            run.note_failure(plan.problem)
        else:
            run.write(
                "summary",
                run.read("summary") | {"state": "queued", "resumable": True, "failure": None},
            )
