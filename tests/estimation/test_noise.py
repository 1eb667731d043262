"""Noisy recordings of the reference solver: no bias, and error bars that hold the truth."""

import numpy as np
import pytest
from support.cases import QUICK, TRUTH, write_netcdf

import hpcfit

pytestmark = pytest.mark.xdist_group("noise")


def fit_with_noise(folder, case, movie, devices=1, **settings):
    noise = 0.03 * np.random.default_rng(1).standard_normal(movie.shape)
    path = write_netcdf(folder / "noisy.nc", movie + noise)
    settings = case.settings | QUICK | settings
    return hpcfit.fit(path, folder / "run", devices=devices, settings=settings)


def assert_the_truth_is_held(summary):
    found, errors = summary["parameters"], summary["standard_errors"]
    for name, true in TRUTH.items():
        assert abs(found[name] - true) < 3.5 * errors[name], name
    assert errors["k"] < 0.02 * TRUTH["k"]
    assert not any("wrong" in line or "lower bounds" in line for line in summary["warnings"])


def test_a_steady_pulse_is_fitted_down_to_the_noise(tmp_path, cable):
    result = fit_with_noise(tmp_path, cable, cable.states[:, 0])
    assert_the_truth_is_held(result.summary)
    assert result.summary["correlations"]["D"]["k"] < 0
    assert np.sqrt(np.mean((result.read("v") - cable.states[:, 0]) ** 2)) < 0.003


@pytest.mark.long
def test_a_steady_pulse_is_fitted_on_a_split_ring(tmp_path, cable):
    result = fit_with_noise(tmp_path, cable, cable.states[:, 0], 2, **{"devices.split": [2]})
    assert_the_truth_is_held(result.summary)


def test_a_wrong_model_is_called_so(tmp_path, cable):
    v = cable.states[:, 0]
    brief = {"fit.refine_iterations": 8}
    summary = fit_with_noise(tmp_path, cable, v + 0.25 * np.sin(2 * np.pi * v), **brief).summary
    assert summary["verdict"] == "approximate"
    assert any("model is wrong" in line for line in summary["warnings"])
