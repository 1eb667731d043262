"""The frames of a result that the filter fitted."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcfit.geometry.fibre_map import with_fibre_map
from hpcfit.geometry.view import FieldOfView
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.filter import Filter, frame_sums
from hpcfit.inference.filtered import Filtered
from hpcfit.inference.replay import replay, with_stable_steps
from hpcfit.measurements.recording import Recording
from hpcfit.preparation.resampling import on_pixels, resampled
from hpcfit.preparation.scales import white_noise
from hpcfit.recipes.filters import Filters
from hpcfit.recipes.setup import Setup
from hpcfit.service.results.domain_file import Domain
from hpcfit.service.results.findings import Film, Path

DEAD = 1e-12  # a factor on D that has a logarithm, and still conducts nothing
PLAIN_CELLS = 2  # to a pixel's side: enough for a run that is corrected at every frame


def write_filtered_frames(file: Any, setup: Setup, estimate: Estimate) -> Path:
    """The filter's predictions up to the anchor, and a free run from there."""
    filters, fit, survey = Filters(setup), estimate.filtered, setup.inputs.survey
    assert fit and fit.anchor and fit.last
    filter_, (gain, offset) = filters(estimate), fit.optics[2:]
    frames, names = filter_.frames, [x.name for x in setup.inputs.models[estimate.model].fields]
    film = Film.blank(_calibrated(filter_, fit), frames.start)

    def write(frame: int, view: FieldOfView, state: np.ndarray, picture: np.ndarray) -> None:
        for name, values in zip(names, state, strict=True) if file else ():
            file[name][frame] = on_pixels(values, view, survey.pixels)
        shown = resampled(state[:2], view, filter_.recording)
        if fit.conduction:  # where nothing happens, the phase would show rotors
            shown = np.where(fit.conduction.dead, np.nan, shown)
        film.expose(frame, shown[:1], shown[-1:], (picture[None] - offset) / gain)

    for first, fields in _before_the_filter(setup, estimate, frames.start):
        for name, movie in zip(names, fields, strict=True) if file else ():
            file[name][first : first + len(movie)] = on_pixels(
                movie, survey.recording, survey.pixels
            )

    plain = filters.on_cells(estimate, min(fit.cells, PLAIN_CELLS))
    view = filter_.place(plain).view
    for frame, state in filter_.states(plain, range(frames.start, fit.anchor.frame)):
        middle, _, picture = filter_.alone(plain, state, frame)
        write(frame, view, middle, picture)

    view, sums, noises = filter_.place(fit).view, [], []
    run = filter_.free_run(fit, fit.anchor.state, range(fit.anchor.frame, frames.stop))
    for number, (middle, picture, data) in enumerate(run, fit.anchor.frame):
        write(number, view, middle, picture)
        sums.append(frame_sums(picture, data))
        noises.append(white_noise(data - picture))

    *_, (last, _, _) = filter_.free_run(fit, fit.last.state, range(fit.last.frame, frames.stop))
    params = with_fibre_map(filter_.space.params(fit.logs), fit.fibres, view.shape)
    angles = np.broadcast_to(params["fibre_angle"], view.shape) if fit.fibres.size else None
    domain = Domain(view, last, {}, fibre_angle=angles)
    if fit.conduction:
        factors = np.log(np.maximum(filter_.place(fit).sheet.factors, DEAD))
        maps = dict.fromkeys(["D", "D_ani"][: 1 + ("D_ani" in params)], factors)
        errors = resampled(
            fit.conduction.errors, dataclasses.replace(filter_.recording, mask=None), view
        )
        domain = dataclasses.replace(domain, maps=maps, map_errors={"D": errors})
    return Path(film, np.array(sums), domain, max(survey.scales.noise, float(np.median(noises))))


def _calibrated(filter_: Filter, fit: Filtered) -> Recording:
    def source(frames: slice, region: tuple[slice, ...]) -> np.ndarray:
        data = np.array([filter_.data(fit, n)[region] for n in range(frames.start, frames.stop)])
        return (data - fit.optics[3]) / fit.optics[2]

    return dataclasses.replace(filter_.recording, source=source)


def _before_the_filter(
    setup: Setup, estimate: Estimate, stop: int
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """A long recording's early frames, by nudging: the first of each window, and its fields."""
    if not stop:
        return
    problem = setup.whole(estimate)
    nudged = with_stable_steps(problem, estimate)
    for stretch in replay(problem, nudged, range(stop + 1), None, free=False):
        skip = int(stretch.start > 0)
        yield stretch.start + skip, [problem.layout.gather(x)[0, skip:] for x in stretch.frames]
