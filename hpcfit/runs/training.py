"""Trains a network in a run directory, under the same driver and checkpoints as a fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from hpcfit.errors import InputError
from hpcfit.estimation.state import Choices, FitState, Members, Progress, Stage
from hpcfit.priors.diffusion import Prior
from hpcfit.priors.scores import encoder_scores, prior_scores
from hpcfit.priors.training import AXIS, Trainer, untrained
from hpcfit.priors.weight_files import save_network
from hpcfit.runs.devices import start_devices
from hpcfit.runs.directory import RunDirectory
from hpcfit.runs.job import Job
from hpcfit.runs.processes import from_leader
from hpcfit.runs.resumable import Resumable, describe_devices
from hpcfit.tissue.layout import Layout

STEPS_A_CHUNK = 20
MOST_SCORED = 16  # simulations


@dataclass(frozen=True)
class Train:
    trainer: Trainer
    name: str = "train"
    cost: float = 1.0

    def advance(self, state: FitState) -> Progress:
        arrays, total = state.kept or self.trainer.begin(), self.trainer.settings.steps
        state.kept = self.trainer.advance(arrays, min(STEPS_A_CHUNK, total - int(arrays["step"])))
        state.loss = float(state.kept["loss"])
        return Progress(int(state.kept["step"]) / total if math.isfinite(state.loss) else 1.0)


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
        return cls(job, Layout.create((), devices), resources, trainer)

    def first_state(self) -> FitState:
        return FitState(Choices(self.trainer.settings.network, 0), Members.create(1, 0))

    def stages(self) -> Sequence[Stage]:
        return [Train(self.trainer)]

    def best_so_far(self, state: FitState) -> tuple[float, dict[str, float]]:
        return float(state.kept["loss"]), {}

    def conclude(self, run: RunDirectory, state: FitState) -> dict[str, Any]:
        settings = self.trainer.settings
        if not np.isfinite(state.kept["average"]).all():
            return {"state": "failed", "failure": "the training diverged; lower train.rate"}

        def score_and_save() -> dict[str, float]:
            network = self.trainer.network(state.kept["average"])
            count = min(MOST_SCORED, settings.simulations)
            blank: Any = untrained(settings, self.job.seed)
            scores = (
                prior_scores(network, count)
                if isinstance(network, Prior)
                else encoder_scores(network, blank, count)
            )
            notes = {"train": settings.model_dump(), "seed": self.job.seed, "scores": scores}
            save_network(run.weights, network, notes)
            return scores

        outcome = {"state": "finished", "failure": None, "network": settings.network}
        return outcome | {"scores": from_leader(score_and_save)}
