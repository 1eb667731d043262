"""Multiple shooting, on made-up runs whose errors are linear in two parameters."""

from types import SimpleNamespace

import numpy as np
import pytest

from hpcfit.inference.filtered import Filtered, Moment
from hpcfit.inference.posterior import Unknowns
from hpcfit.inference.stages.shooting import Shooting
from hpcfit.inference.trust_region import TrustRegion

TRUTH = np.array([0.4, -0.2])


def shoot(*aims, diverges=lambda _: False):
    """Each run fits best at its own aim, and one with None has no frames."""
    slopes, noise = np.split(np.random.default_rng(0).normal(size=(len(aims), 3, 500)), [2], 1)

    def free_errors(fit, probes, start, _):
        aim, slope = aims[start.frame], slopes[start.frame]
        if aim is None or diverges(fit.logs):
            return np.full((3, 3), 0 if aim is None else np.nan)
        errors = (aim - fit.logs) @ slope + 0.02 * noise[start.frame]
        rows = np.concatenate([errors, probes[:, :2] @ slope])
        return rows @ rows.T

    shots = [Moment(n, None) for n in range(len(aims))]
    fit = Filtered(*map(np.zeros, (2, 4, 0)), 1, None, None, 0.05, None, shots=shots)
    unknowns = Unknowns(np.arange(6) < 2, *(np.full(6, x) for x in (-9.0, 9.0, 0.0, 1.0)))
    stage = Shooting(
        name="",
        cost=1,
        filter_of=lambda _: SimpleNamespace(free_errors=free_errors),
        unknowns_of=lambda *_: unknowns,
        conclude=None,
        frames=10,
        difference=0.03,
        least_gain=1e-3,
        region=TrustRegion(radius=0.3, largest=0.5, iterations=12, detours=0),
    )
    state = stage.start(SimpleNamespace(filtered=fit, move=lambda _: None))
    while state.progress < 1:
        state = stage.step(state)
    assert not fit.optics.any()
    return fit.logs


def test_runs_from_a_poor_state_or_without_frames_have_no_say():
    assert shoot(TRUTH, TRUTH + 3, None, TRUTH, TRUTH) == pytest.approx(TRUTH, abs=0.02)


def test_it_never_ends_where_a_run_diverges():
    assert 0.2 < shoot(TRUTH, TRUTH, diverges=lambda logs: logs[0] > 0.3)[0] <= 0.3


def test_a_start_that_diverges_stays_as_it_is():
    assert not shoot(TRUTH, TRUTH, diverges=lambda _: True).any()
