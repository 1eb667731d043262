"""The weights that come with hpcfit, and their training."""

import json
import pickle

import jax
import numpy as np
import pytest
from scipy.stats import binomtest
from support.cases import ROOT, after

import hpcfit
from hpcfit.errors import Stopped
from hpcfit.io.weight_files import SHIPPED, load_network
from hpcfit.priors import varied_examples
from hpcfit.priors.scores import encoder_scores, prior_scores
from hpcfit.priors.settings import TrainSettings
from hpcfit.priors.training import untrained
from hpcfit.service.jobs.job_files import load_job
from hpcfit.service.starting import prepare

pytestmark = pytest.mark.thorough


def recipe(kind, **changes):
    return load_job(ROOT / "jobs" / f"train-{kind}.toml", changes)


@pytest.mark.parametrize("kind", ["prior", "phase-prior", "encoder"])
def test_the_weights_are_small_and_came_from_their_recipe(kind):
    with np.load(SHIPPED / f"{kind}.npz", allow_pickle=False) as arrays:
        assert TrainSettings(**json.loads(arrays["notes"].tobytes())["train"]) == recipe(kind).train
    assert (SHIPPED / f"{kind}.npz").stat().st_size < 5e6


def test_the_prior_supplies_a_recovery_field_that_sends_waves_the_right_way():
    scores = prior_scores(load_network("prior"), 1)
    assert scores["error_in_r"] < 0.5 * scores["error_of_r_equals_v"]
    assert scores["travels_the_right_way"] == 1


def test_the_encoder_is_alive_and_ranks_the_true_clip_first():
    """Its lead over an untrained encoder is within chance, and is not claimed."""
    scores = encoder_scores(load_network("encoder"), untrained(recipe("encoder").train, 0), 12)
    assert scores["effective_rank"] > 10
    assert scores["variance_from_input"] > 0.3
    for rival in ("shifted", "wrong_parameter"):
        assert (
            binomtest(
                round(96 * scores[f"trained_beats_{rival}"]), 96, alternative="greater"
            ).pvalue
            < 1e-3
        )


def test_each_model_of_the_varied_examples_holds_waves_that_move():
    examples = varied_examples.training_set(0, 3)[:, :, 0].astype(float)
    for v in examples:
        assert 0.05 < np.mean(v > 0.5) < 0.95
        like_the_first = np.corrcoef(v.reshape(len(v), -1))[0]
        assert like_the_first.min() < 0.5 < like_the_first[1]
    with pytest.raises(hpcfit.InputError, match="only the encoder"):
        recipe("prior", **{"train.varied": True})


def test_training_resumes_on_other_devices(tmp_path):
    tiny = {
        "train.steps": 40,
        "train.batch": 4,
        "train.width": 8,
        "train.depth": 1,
        "train.simulations": 1,
    }
    alone = prepare(recipe("encoder", **tiny, **{"devices.count": 1}))
    alone.run(tmp_path / "alone")
    with pytest.raises(Stopped):
        prepare(recipe("encoder", **tiny, **{"devices.count": 2})).run(
            tmp_path / "moved", stop_requested=after(1)
        )
    assert alone.run(tmp_path / "moved").summary["restarts"] == 1
    moved, whole = (
        load_network("encoder", tmp_path / name / "weights.npz") for name in ("moved", "alone")
    )
    np.testing.assert_allclose(moved.positions, whole.positions, atol=1e-5)
    assert np.abs(whole.positions - untrained(alone.job.train, 0).positions).max() > 1e-4
    assert jax.numpy.isfinite(whole.features(np.ones((5, 20, 45)))).all()


def test_wrong_weights_are_refused_and_never_unpickled(tmp_path):
    (tmp_path / "weights.npz").write_bytes(pickle.dumps(print))
    with pytest.raises(hpcfit.InputError, match="not written by"):
        load_network("prior", tmp_path / "weights.npz")
    with pytest.raises(hpcfit.InputError, match="holds the encoder"):
        load_network("prior", SHIPPED / "encoder.npz")
