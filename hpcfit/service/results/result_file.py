"""Writes result.nc."""

import itertools
import math
from typing import Any

import numpy as np

from hpcfit.forcing.pacemaker import Pacemaker
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.replay import last_state, replay
from hpcfit.io.netcdf import Place
from hpcfit.io.writer import new_recording
from hpcfit.parallel.processes import from_leader, on_leader
from hpcfit.preparation.resampling import on_pixels, resampled
from hpcfit.preparation.speeds import GRAIN
from hpcfit.recipes.reporting import as_reported
from hpcfit.recipes.setup import Setup
from hpcfit.recipes.verdict import Inside, judge
from hpcfit.service.results.domain_file import Domain
from hpcfit.service.results.filtered_frames import write_filtered_frames
from hpcfit.service.results.findings import Film, Findings, Path, Skill, find_sites
from hpcfit.service.results.result_tables import write_for_report, write_tables
from hpcfit.service.runs.driver import Position


def write_result(place: Place, setup: Setup, position: Position) -> Findings:
    """Every process takes part, and process 0 writes."""
    inputs, problem = setup.inputs, setup.whole(position.estimate)
    recording, survey = inputs.recording, inputs.survey
    space, estimate = as_reported(inputs, position.estimate)
    names, pixels = [f.name for f in problem.simulation.model.fields], survey.pixels
    times = recording.start + recording.dt * np.arange(recording.frames)
    params = space.params(estimate.logs)

    with on_leader(lambda: new_recording(place, pixels, times, names)) as file:
        film, sums, domain, noise = (
            write_filtered_frames(file, setup, position.estimate)
            if estimate.filtered
            else _write_frames(file, setup, estimate)
        )
        waves, pacing = film.waves(estimate.free_from), survey.pacing
        # A motion signal repeats twice a cycle.
        recorded = survey.speeds.period if survey.speeds else film.recorded_period()
        period = pacing.period if pacing else recorded or survey.scales.cycle
        skill = Skill.of(
            film, period / recording.dt, estimate.free_from, survey.fitted, estimate.held_back
        )
        inside = Inside.of(estimate, problem.layout, recording.mask)
        verdict = judge(space, estimate, noise, sums, skill.summary(), inside)
        findings = Findings(verdict, waves, skill, find_sites(inputs, film, params), inside)
        if file:
            dimensions = file["v"].dimensions[1:]
            last = {
                f"{name}_last": values for name, values in zip(names, domain.state, strict=True)
            }
            local = {
                f"{name}_map": params[name] * np.exp(domain.maps[name])
                for name in (space.mapped or domain.map_errors)
                if name in domain.maps
            }
            local |= {
                f"{name}_error_map": local[f"{name}_map"] * errors
                for name, errors in domain.map_errors.items()
            }
            if domain.fibre_angle is not None:
                local["fibre_angle_map"] = domain.fibre_angle
            if inside:
                local["uncertainty_map"] = inside.uncertainty
            for name, values in (last | local).items():
                file.createVariable(name, "f4", dimensions)[:] = on_pixels(
                    values, domain.view, pixels
                )
            domain.write(file)
            write_tables(
                file, space, domain.view, recording.dt, estimate, position.history, verdict
            )
            shown = {name: resampled(x, domain.view, film.recording) for name, x in local.items()}
            write_for_report(file, film, findings, shown)
    from_leader(lambda: None)  # the others wait until the file is there
    return findings


def _write_frames(file: Any, setup: Setup, estimate: Estimate) -> Path:
    """A nudged run up to the anchor, and a free run from there."""
    inputs, problem, anchor = setup.inputs, setup.whole(estimate), estimate.anchor
    recording, layout = problem.experiment.data.recording, problem.layout
    fields, nudged = problem.simulation.model.fields, problem.of(setup.whole.experiment)
    is_motion = estimate.sensitivity is not None
    film = Film.blank(recording)
    later = range(anchor, recording.frames)
    before = replay(nudged, estimate, range(anchor + 1), None, free=False) if anchor else ()
    free_sums = []
    for stretch in itertools.chain(
        before, replay(problem, estimate, later, estimate.state, free=True)
    ):
        # A later window's first frame is the one before's last, after its correction.
        skip = int(stretch.start not in (0, anchor))
        *movies, seen = (layout.gather(x)[0, skip:] for x in (*stretch.frames, stretch.recorded))
        if is_motion and stretch.start < anchor:  # the model then follows the twitch
            seen[:] = np.nan
        film.expose(stretch.start + skip, movies[0], movies[:2][-1], seen)
        length = max(1, 2**22 // math.prod(inputs.survey.pixels.shape))
        for field, movie in zip(fields, movies, strict=True) if file else ():
            for first in range(0, len(movie), length):
                part, row = movie[first : first + length], stretch.start + skip + first
                file[field.name][row : row + len(part)] = on_pixels(
                    part, recording, inputs.survey.pixels
                )
        if stretch.start >= anchor:
            free_sums.append(stretch.sums)
    last = stretch.last
    if not estimate.free_run_fitted:
        last = last_state(replay(problem, estimate, later, estimate.state, free=False))

    maps = (
        {}
        if estimate.maps is None
        else problem.parameters.named_maps(layout.gather(estimate.maps)[0])
    )
    domain, source = Domain(recording, layout.gather(last)[0], maps), problem.experiment.source
    if isinstance(source, Pacemaker):
        domain = domain.with_pacemaker(source, layout, (recording.frames - 1) * recording.dt)
    noise = GRAIN if is_motion else inputs.survey.scales.noise
    return Path(film, np.concatenate(free_sums), domain, noise)
