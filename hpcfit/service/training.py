"""Trains a network in a run directory, under the same driver and checkpoints as a fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, cast

import jax
import numpy as np
from jax.sharding import Mesh

from hpcfit.errors import InputError
from hpcfit.inference.ensemble import Members
from hpcfit.inference.estimate import Estimate
from hpcfit.inference.stage import Stage
from hpcfit.io.netcdf import Place
from hpcfit.io.weight_files import save_network
from hpcfit.parallel.devices import start_devices
from hpcfit.parallel.layout import Layout
from hpcfit.parallel.processes import from_leader
from hpcfit.priors.diffusion import Prior
from hpcfit.priors.phase_prior import PhasePrior
from hpcfit.priors.scores import encoder_scores, phase_prior_scores, prior_scores
from hpcfit.priors.training import AXIS, Trainer, TrainState, untrained
from hpcfit.service.jobs.given import NOTHING
from hpcfit.service.jobs.job import Job
from hpcfit.service.runs.directory import RunDirectory
from hpcfit.service.runs.driver import Position
from hpcfit.service.runs.resumable import Resumable, describe_devices

STEPS_A_CHUNK = 20
MOST_SCORED = {"prior": 16, "phase-prior": 16, "encoder": 64}  # simulations


@dataclass(frozen=True, kw_only=True)
class Train(Stage[TrainState]):
    """Ends by saving the `weights`. Its estimate holds only the loss and the scores."""

    trainer: Trainer
    weights: Path
    state_type: ClassVar = TrainState

    def start(self, estimate: Estimate) -> TrainState:
        return TrainState(estimate=estimate, arrays=self.trainer.begin())

    def step(self, state: TrainState) -> TrainState:
        total = self.trainer.settings.steps
        state.arrays = self.trainer.advance(
            state.arrays, min(STEPS_A_CHUNK, total - int(state.arrays["step"]))
        )
        loss = state.estimate.loss = float(state.arrays["loss"])
        state.progress = int(state.arrays["step"]) / total if math.isfinite(loss) else 1.0
        return state

    def finish(self, state: TrainState) -> Estimate:
        if np.isfinite(average := state.arrays["average"]).all():
            state.estimate.model_scores = from_leader(lambda: self._score_and_save(average))
        return state.estimate

    def _score_and_save(self, average: np.ndarray) -> dict[str, float]:
        settings = self.trainer.settings
        seed = self.trainer.seed
        network = self.trainer.network(average)
        count = min(MOST_SCORED[settings.network], settings.simulations)
        if isinstance(network, Prior):
            scores = prior_scores(network, count)
        elif isinstance(network, PhasePrior):
            scores = phase_prior_scores(network, count)
        else:
            scores = encoder_scores(network, cast(Any, untrained(settings, seed)), count)
        save_network(
            self.weights, network, {"train": settings.model_dump(), "seed": seed, "scores": scores}
        )
        return scores


@dataclass(frozen=True)
class Training(Resumable):
    trainer: Trainer

    @classmethod
    def prepare(cls, job: Job) -> "Training":
        assert job.train
        devices = start_devices(job.devices.count)
        if job.train.batch % devices:
            raise InputError(
                f"train.batch: {job.train.batch} examples cannot be shared evenly among "
                f"{devices} devices; choose a multiple of {devices}"
            )
        trainer = Trainer(job.train, job.seed, Mesh(np.array(jax.devices()[:devices]), (AXIS,)))
        resources = {"network": job.train.network, "devices": describe_devices(devices)}
        return cls(job, NOTHING, Layout.create((), devices), resources, trainer)

    def first_estimate(self) -> Estimate:
        return Estimate(self.trainer.settings.network, 0, Members.create(1, 0))

    def stages(self, run: RunDirectory) -> Sequence[Stage[Any]]:
        return [Train(name="train", cost=1, trainer=self.trainer, weights=run.weights)]

    def parameters(self, estimate: Estimate) -> dict[str, float]:
        return {}

    def conclude(self, place: Place, position: Position) -> dict[str, Any]:
        if not (scores := position.estimate.model_scores):
            return {"state": "failed", "failure": "the training diverged; lower train.rate"}
        network = self.trainer.settings.network
        return {"state": "finished", "failure": None, "network": network, "scores": scores}
