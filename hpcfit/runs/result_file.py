"""Writes result.nc."""

import collections
import itertools
import math
from typing import Any

import numpy as np

from hpcfit.estimation.problem import Problem
from hpcfit.estimation.replay import replay
from hpcfit.estimation.state import FitState
from hpcfit.estimation.verdict import judge
from hpcfit.recordings.resampling import on_pixels
from hpcfit.recordings.writer import new_recording
from hpcfit.runs.directory import RunDirectory
from hpcfit.runs.domain_file import Domain
from hpcfit.runs.findings import Film, Findings, Skill, find_sites
from hpcfit.runs.inputs import Inputs
from hpcfit.runs.processes import from_leader, on_leader
from hpcfit.runs.result_tables import write_for_report, write_tables
from hpcfit.tissue.drives import Pacemaker


def write_result(run: RunDirectory, inputs: Inputs, problem: Problem, state: FitState) -> Findings:
    """Every process takes part, and process 0 writes."""
    recording, pixels, choices = inputs.recording, inputs.observed.pixels, state.choices
    space = problem.spaces[choices.model]
    names = [f.name for f in space.model.fields]
    times = recording.start + recording.dt * np.arange(recording.frames)
    params = space.params(state.members.logs[state.members.best])

    with on_leader(lambda: new_recording(run.result, pixels, times, names)) as file:
        film, sums, domain = _write_frames(file, inputs, problem, state)
        waves, pacing = film.waves(choices.anchor), inputs.observed.pacing
        period = pacing.period if pacing else film.recorded_period() or problem.scales.cycle
        held_back = state.kept.get("held_back")
        skill = Skill.of(
            film, period / recording.dt, choices.anchor, problem.whole.fitted, held_back
        )
        verdict = judge(problem, state, sums, skill.summary())
        findings = Findings(verdict, waves, skill, find_sites(inputs, film, params))
        if file:
            dimensions = file["v"].dimensions[1:]
            last = {
                f"{name}_last": values for name, values in zip(names, domain.state, strict=True)
            }
            local = {
                f"{name}_map": params[name] * np.exp(domain.maps[name])
                for name in space.mapped
                if name in domain.maps
            }
            for name, values in (last | local).items():
                file.createVariable(name, "f4", dimensions)[:] = on_pixels(
                    values, recording, pixels
                )
            domain.write(file)
            write_tables(file, problem, state, verdict)
            write_for_report(file, film, findings, local)
    from_leader(lambda: None)  # the others wait until the file is there
    return findings


def _write_frames(
    file: Any, inputs: Inputs, problem: Problem, state: FitState
) -> tuple[Film, np.ndarray, Domain]:
    """Also returns the free run's sums, and the tissue as it is at the last frame."""
    recording, layout, choices = inputs.recording, problem.whole.layout, state.choices
    fields, film = problem.spaces[choices.model].model.fields, Film.blank(recording)
    begin, anchor, end = state.fields["state"], choices.anchor, recording.frames
    before = replay(problem, state, 0, anchor + 1, None, free=False) if anchor else ()
    free_sums = []
    for stretch in itertools.chain(before, replay(problem, state, anchor, end, begin, free=True)):
        # A later window's first frame is the one before's last, after its correction.
        skip = int(stretch.start not in (0, anchor))
        *movies, seen = (layout.gather(x)[0, skip:] for x in (*stretch.frames, stretch.recorded))
        film.expose(stretch.start + skip, movies[0], movies[1], seen)
        length = max(1, 2**22 // math.prod(inputs.observed.pixels.shape))
        for field, movie in zip(fields, movies, strict=True) if file else ():
            for first in range(0, len(movie), length):
                part, row = movie[first : first + length], stretch.start + skip + first
                file[field.name][row : row + len(part)] = on_pixels(
                    part, recording, inputs.observed.pixels
                )
        if stretch.start >= anchor:
            free_sums.append(stretch.sums)
    if not choices.free_run_fitted:
        (stretch,) = collections.deque(replay(problem, state, anchor, end, begin, free=False), 1)

    simulation = problem.observer(state, free=True).simulation
    maps = {name: layout.gather(values) for name, values in simulation.maps.items()}
    domain = Domain(recording, layout.gather(stretch.last)[0], maps)
    if isinstance(simulation.drive, Pacemaker):
        domain = domain.with_pacemaker(simulation.drive, layout, (end - 1) * recording.dt)
    return film, np.concatenate(free_sums), domain
