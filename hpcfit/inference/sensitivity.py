"""How strongly each cell shows the tissue's motion."""

import dataclasses

import numpy as np

from hpcfit.inference.estimate import Estimate
from hpcfit.inference.problem import ProblemOf
from hpcfit.inference.replay import replay


def calibrate(problem_of: ProblemOf, estimate: Estimate) -> None:
    """Gives the free run the recording's mean in every cell.

    A regression would instead silence the cells whose waves are still misplaced.
    """
    layout = problem_of(estimate).layout
    even = layout.scatter(np.ones((1, 1, *layout.shape), np.float32))
    problem = problem_of(dataclasses.replace(estimate, sensitivity=even))
    frames = range(estimate.anchor, problem.experiment.fitted)
    recorded = modelled = np.zeros(layout.shape, np.float32)
    for stretch in replay(problem, estimate, frames, estimate.state, free=True):
        data = problem.experiment.data.recording.read(slice(stretch.start + 1, stretch.stop))
        recorded = recorded + np.nansum(data, 0)
        modelled = modelled + np.nansum(layout.gather(stretch.recorded)[0, 1:], 0)
    estimate.sensitivity = layout.scatter((recorded / np.maximum(modelled, 1e-6))[None, None])
