import dataclasses

import numpy as np
import pytest
from support import reference
from support.cases import ROOT

from hpcfit import InputError
from hpcfit.analysis.activation import beat_maps
from hpcfit.geometry.grid import Grid
from hpcfit.models import all_models, get_model
from hpcfit.solvers.simulation import Simulation


@pytest.mark.parametrize("name", reference.KINETICS)
def test_rates_match_the_published_equations(name):
    model, (v, hidden) = get_model(name), np.random.default_rng(0).uniform(0, 1, (2, 500))
    params = model.complete({})
    expected = reference.KINETICS[name](v, hidden, params)
    np.testing.assert_allclose(model.rates((v, hidden), params), expected, atol=1e-6)


@pytest.mark.parametrize("model", all_models().values(), ids=all_models())
def test_rest_is_steady(model):
    rates = model.rates([field.rest for field in model.fields], model.complete({}))
    np.testing.assert_allclose(rates, 0, atol=1e-8)


def test_b_follows_a_unless_given():
    model = get_model("aliev-panfilov")
    assert model.complete({"a": 0.07})["b"] == 0.07
    assert model.complete({"a": 0.07, "b": 0.2})["b"] == 0.2


def test_unknown_names_get_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'mitchell-schaeffer'"):
        get_model("mitchel-schaefer")
    with pytest.raises(InputError, match="did you mean 'eps0'"):
        get_model("aliev-panfilov").complete({"eps": 1})


@pytest.mark.parametrize(("name", "peak"), [("fenton-karma", 1), ("bueno-orovio", 1.55)])
def test_a_plane_wave_matches_finitewaves(name, peak):
    """benchmarks/finitewave_cables.py made the traces, with the original hard switches."""
    expected = np.load(ROOT / "tests" / "data" / "finitewave-cables.npz")[name]
    simulation, params = Simulation(name, Grid((80,), 0.25), "fused"), {"D": 0.1}
    start = simulation.state_from((np.arange(80) < 8) / peak)
    found = peak * np.asarray(simulation.run(start, params, dt=1, frames=450, steps=40)[:, 0, 40])
    times = [beat_maps(trace[:, None]) for trace in (found, expected)]
    np.testing.assert_allclose(*times, rtol=0.015)
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.015


@pytest.mark.parametrize("name", reference.KINETICS)
def test_an_estimated_stiffness_is_near_the_declared_one(name):
    model = get_model(name)
    params, undeclared = model.complete({}), dataclasses.replace(model, stiffness=None)
    assert 0.7 < undeclared.fastest_rate(params) / model.fastest_rate(params) < 2
