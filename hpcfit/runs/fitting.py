"""A fit from start to finish, or to the next stop."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from hpcfit.errors import Stopped
from hpcfit.estimation.problem import Problem
from hpcfit.estimation.state import FitState
from hpcfit.runs.assembly import build_problem, build_stages, first_state, plan_meshes
from hpcfit.runs.checkpoints import Checkpoints
from hpcfit.runs.devices import start_devices
from hpcfit.runs.directory import RunDirectory
from hpcfit.runs.driver import Driver
from hpcfit.runs.inputs import Inputs, read_inputs
from hpcfit.runs.job import Job
from hpcfit.runs.journal import Journal
from hpcfit.runs.processes import from_leader, is_leader, on_leader
from hpcfit.runs.registration import check_unchanged, input_hashes, record_attempt, register
from hpcfit.runs.result import Result, load
from hpcfit.runs.result_file import describe_members, write_result
from hpcfit.runs.update import Update

log = logging.getLogger(__name__)


def describe_plan(job: Job) -> list[str]:
    """What a fit would do and need. Writes nothing."""
    inputs = read_inputs(job)
    plans = plan_meshes(job, inputs, start_devices(job.devices.count))
    build_stages(job, build_problem(job, inputs, plans))
    return [*_describe_inputs(inputs), _describe_devices(plans[0].devices), plans[0].describe()]


def run_fit(
    job: Job,
    out: Path,
    show: Callable[[Update], None] = lambda _: None,
    stop_requested: Callable[[], bool] = lambda: False,
) -> Result:
    job, run = job.model_copy(update={"simulate": None}), RunDirectory(out)  # the truth stays out
    devices = start_devices(job.devices.count)
    inputs = read_inputs(job)
    hashes = from_leader(lambda: input_hashes(job))

    def is_over() -> bool:
        check_unchanged(run, job, hashes)
        return run.is_over()

    if not from_leader(is_over):
        plans = plan_meshes(job, inputs, devices)
        problem = build_problem(job, inputs, plans)
        stages = build_stages(job, problem)
        with on_leader(run.owned):
            if not from_leader(is_over):  # another process may have got there first
                from_leader(lambda: register(run, job, hashes))
                details = {"devices": _describe_devices(devices), "mesh": plans[0].describe()}
                details["solver"] = problem.observer(
                    first_state(problem).choices
                ).simulation.solver.name
                restarts = from_leader(lambda: record_attempt(run, details))
                with Journal(run if is_leader() else None, restarts, show) as journal:
                    for line in [
                        *_describe_inputs(inputs),
                        f"solver: {details['solver']}",
                        details["devices"],
                        details["mesh"],
                    ]:
                        log.info("%s", line)
                    checkpoints = Checkpoints(run.checkpoints, problem.whole.layout)
                    save = journal.counting(checkpoints.save)
                    driver = Driver(
                        stages,
                        problem.best_so_far,
                        save,
                        journal.report,
                        stop_requested,
                        job.checkpoint.seconds,
                    )
                    state = checkpoints.restore()
                    if state:
                        log.info("Resuming from a checkpoint.")
                    state = state or first_state(problem)
                    if not driver.run(state):
                        raise Stopped(f"{out}: stopped and saved; the same command resumes it")
                    journal.conclude(
                        _conclude(run, problem, state) | {"conditioning": inputs.conditioning}
                    )
    else:
        log.info("%s: this run is already over, and is left as it is.", out)
    return Result(out, from_leader(lambda: load(out).summary))


def _conclude(run: RunDirectory, problem: Problem, state: FitState) -> dict[str, Any]:
    summary = {"model": state.choices.model, "standard_errors": {}}
    summary |= describe_members(problem, state)
    if not state.members.active.size:
        failure = (
            "every member diverged; check --dx and --dt, or try another --guess or solver.steps"
        )
        return summary | {"state": "failed", "failure": failure, "parameters": {}}
    verdict = write_result(run, problem, state)
    return summary | {
        "state": "failed" if verdict.failure else "finished",
        "failure": verdict.failure,
        "warnings": verdict.warnings,
        "parameters": problem.parameters(state),
        "loss": verdict.mean_square,
        "explained": verdict.explained,
        "stencil": state.choices.stencil,
        "steps_per_frame": int(state.members.steps[state.members.best]),
        "rim": state.choices.rim,
        "free_from": state.choices.anchor,
    }


def _describe_inputs(inputs: Inputs) -> list[str]:
    recording, scales = inputs.recording, inputs.scales
    size = " x ".join(map(str, recording.shape)) or "1"
    return [
        f"recording: {recording.name}; {recording.frames} frames of {size} cells",
        f"conditioning: {inputs.conditioning}",
        f"waves: duration {scales.duration:.3g}, speed {scales.speed:.3g}, noise {scales.noise:.1g}",
        f"members: {len(inputs.guesses)}, for {' or '.join(inputs.spaces)}",
    ]


def _describe_devices(count: int) -> str:
    return (
        f"devices: {count} x {jax.devices()[0].device_kind}, in {jax.process_count()} process(es)"
    )
