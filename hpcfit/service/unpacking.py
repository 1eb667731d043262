"""Opens a job's files. What comes out names no file."""

import dataclasses
from pathlib import Path
from typing import Any

from hpcfit.errors import InputError
from hpcfit.io.cell_models import names_a_file
from hpcfit.io.cell_models.reading import named_model
from hpcfit.io.start_table import read_starts
from hpcfit.io.weight_files import load_network
from hpcfit.models import FOLLOWERS_PARAMETERS, all_models, get_model
from hpcfit.recipes.inputs import Inputs, Request, make_inputs
from hpcfit.recipes.matching import matched_inputs
from hpcfit.service.jobs.given import NOTHING, Given
from hpcfit.service.jobs.job import Job
from hpcfit.service.reading import recording_of
from hpcfit.service.results.result import load
from hpcfit.service.results.result_tables import check_field_names


def unpack(job: Job, given: Given = NOTHING) -> Inputs:
    if job.model.separate:
        raise InputError("model.separate: only several recordings can each have their own value")
    return make_inputs(_request(*_with_its_model(job, given)))


def unpack_several(job: Job, given: Given = NOTHING) -> list[Inputs]:
    job, given = _with_its_model(job, given)
    each = job.each_recording().items()
    return matched_inputs([_request(own, given.of_recording(label)) for label, own in each])


def _with_its_model(job: Job, given: Given) -> tuple[Job, Given]:
    if names_a_file(job.model.name) and not given.model:
        given = dataclasses.replace(given, model=(model := named_model(job.model.name)))
        check_field_names(model)
        job = job.with_model(model.name)
    job = _with_earlier_result(job, given)
    if job.model.name != "auto" and not given.model:
        get_model(job.model.name)  # a misspelt name need not wait for a large movie
    return job, given


def _request(job: Job, given: Given) -> Request:
    return Request(
        options=job.options,
        rows=_guessed_rows(job, given),
        recording=recording_of(job, given),
        model=given.model,
        measurement=given.measurement,
    )


def networks_of(job: Job) -> tuple[Any, Any, Any]:
    """The prior, the encoder and the phase prior, each only if it is used."""
    learned = job.learned
    return (
        load_network("prior", learned.prior_weights) if learned.prior else None,
        load_network("encoder", learned.encoder_weights) if learned.perceptual else None,
        load_network("phase-prior", learned.phase_prior_weights) if learned.phase_prior else None,
    )


def _with_earlier_result(job: Job, given: Given) -> Job:
    """Its parameters become the guess, unless the job has its own, and its model the model."""
    if not job.fit.start_from:
        return job
    earlier, settings = load(job.fit.start_from), job.model
    if "network" in earlier.summary or settings.name not in ("auto", earlier.model):
        raise InputError(f"fit.start_from: {job.fit.start_from} is no fit of {settings.name}")
    if not given.model and earlier.model not in all_models():
        raise InputError(
            f"fit.start_from: {job.fit.start_from} is a fit of your own model, '{earlier.model}'; "
            "name its file with --model"
        )
    declared = (given.model or get_model(earlier.model)).parameters
    tied = {p.name for p in declared if p.tied_to} - set(settings.free)
    own = {
        p.name for p in (*declared, *(given.measurement.parameters if given.measurement else ()))
    }
    lags = {p.name for p in FOLLOWERS_PARAMETERS} - own  # which only some signals have
    usable = {
        name: value
        for name, value in earlier.parameters.items()
        if name not in {*settings.fix, *tied, *lags} and (value or name == "fibre_angle")
    }
    changes = {"name": earlier.model, "guess": usable | settings.guess}
    return job.model_copy(update={"model": settings.model_copy(update=changes)})


def _guessed_rows(job: Job, given: Given) -> list[dict[str, float]]:
    """model.guess starts the first member, and fills in every row of a table."""
    if not job.ensemble.starts:
        return [job.model.guess]
    owners = [*([given.model] if given.model else all_models().values()), given.measurement]
    names = [p.name for owner in owners if owner for p in owner.parameters]
    others = "D_ani", *(p.name for p in FOLLOWERS_PARAMETERS)
    rows = read_starts(Path(job.ensemble.starts), dict.fromkeys([*names, *others]))
    return [job.model.guess | row for row in rows]
