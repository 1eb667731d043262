import numpy as np
import pytest
from support import reference

from hpcfit import InputError
from hpcfit.models import all_models, get_model


@pytest.mark.parametrize("name", reference.KINETICS)
def test_rates_match_the_published_equations(name):
    model, (v, hidden) = get_model(name), np.random.default_rng(0).uniform(0, 1, (2, 500))
    params = model.complete({})
    expected = reference.KINETICS[name](v, hidden, params)
    np.testing.assert_allclose(model.rates((v, hidden), params), expected, atol=1e-6)


@pytest.mark.parametrize("model", all_models().values(), ids=all_models())
def test_rest_is_steady(model):
    rates = model.rates([field.rest for field in model.fields], model.complete({}))
    np.testing.assert_allclose(rates, 0, atol=1e-9)


def test_b_follows_a_unless_given():
    model = get_model("aliev-panfilov")
    assert model.complete({"a": 0.07})["b"] == 0.07
    assert model.complete({"a": 0.07, "b": 0.2})["b"] == 0.2


def test_unknown_names_get_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'mitchell-schaeffer'"):
        get_model("mitchel-schaefer")
    with pytest.raises(InputError, match="did you mean 'eps0'"):
        get_model("aliev-panfilov").complete({"eps": 1})
