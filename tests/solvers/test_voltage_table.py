"""Sheets that are large enough for a table of their rates, against closed forms and pure JAX."""

import platform

import jax
import numpy as np
import pytest
from support.cases import ROOT

import hpcfit
from hpcfit.models.equations import is_linear, leaf, term
from hpcfit.solvers.kernels.cpu import build

SMALL = (ROOT / "tests" / "data" / "small_cell.mmt").read_text()
# Gates that nothing reads: one whose rate jumps, one beside a pole, and one that is not linear.
AWKWARD = SMALL.replace("slow.K = 140\n", "slow.K = 140\nodd.a = 0.2\nodd.b = 0.2\nodd.c = 0.2\n")
AWKWARD = AWKWARD.replace(
    "[[protocol]]",
    """[odd]
use membrane.mV as u
dot(a) = 1000 * if(u < -40, exp(u / 30), 3) * (0.7 - a)
dot(b) = 1000 * (0.7 - b) * (u - 15) / (exp((u - 15) / 13) - 1) / 100
dot(c) = 1000 * exp(u / 50) * (0.5 - c^2)

[[protocol]]""",
)
STEP, SHAPE = 0.02, (61, 203)  # an odd number of vectors a row, and lanes to spare
VOLTAGES = np.random.default_rng(0).uniform(-150, 110, SHAPE).astype(np.float32)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    (path := tmp_path_factory.mktemp("cell") / "awkward.mmt").write_text(AWKWARD)
    return hpcfit.read_model(path)


def gates_after_a_step(model, voltages, params=None):
    sheet = hpcfit.Simulation(model, hpcfit.Grid(voltages.shape, 1.0), "fused")
    state = sheet.state_from(voltages).at[1:].set(0.2)
    later = np.asarray(sheet.run(state, params, dt=STEP, frames=1, steps=1))[0]
    return {field.name: x for field, x in zip(model.fields, later, strict=True)}


def assert_closed_forms(model, shift):
    found, u = gates_after_a_step(model, VOLTAGES, {"shift": shift}), VOLTAGES.astype(float)
    alpha, beta = (u + 45) / -np.expm1(-(u + 45) / 8), 30 * np.exp(-(u + 72) / 18)
    goals_and_rates = {
        "m": (alpha / (alpha + beta), alpha + beta),
        "h": (1 / (1 + np.exp((u + 62 + shift) / 4)), 1 / (2 + 12 / (1 + np.exp((u + 50) / 5)))),
        "a": (0.7, np.where(u < -40, np.exp(u / 30), 3)),
        "b": (0.7, (u - 15) / np.expm1((u - 15) / 13) / 100),
    }
    for name, (goal, rate) in goals_and_rates.items():
        change = (0.2 - goal) * np.expm1(-STEP * rate)
        error = np.abs(found[name] - 0.2 - change)
        assert (error <= 1e-4 * -np.expm1(-STEP * rate) + 5e-8).all(), name


@pytest.mark.parametrize("shift", [-2.0, 7.0])
def test_gates_are_right_at_every_voltage_within_the_table_and_beyond(model, shift):
    assert_closed_forms(model, shift)


@pytest.mark.thorough
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flag is for x86")
def test_so_they_are_with_four_lanes(monkeypatch, tmp_path):
    monkeypatch.setattr(build, "FLAGS", [*build.FLAGS, "-mno-avx"])
    (path := tmp_path / "four_lanes.mmt").write_text(AWKWARD)
    assert_closed_forms(hpcfit.read_model(path), 0.0)


def test_a_large_sheet_has_a_table_and_a_small_one_has_none(model):
    """Their bits differ only for that reason."""
    large, small = (gates_after_a_step(model, v) for v in (VOLTAGES, VOLTAGES[:8]))
    assert not np.array_equal(large["m"][:8], small["m"])
    np.testing.assert_allclose(large["c"][:8], small["c"], rtol=1e-5)


def test_a_cell_that_is_no_number_leaves_the_others_gates_alone(model):
    spoilt, is_sound = VOLTAGES.copy(), np.ones(SHAPE, bool)
    spoilt[5, 3:6], is_sound[5, 3:6] = (np.nan, np.inf, -1e30), False
    sheet = hpcfit.Simulation(model, hpcfit.Grid(SHAPE, 1.0), "fused")
    step = jax.jit(lambda v: sheet.run(sheet.state_from().at[0].set(v), dt=STEP, frames=1, steps=1))
    usual, found = (np.asarray(step(v))[0, 1:] for v in (VOLTAGES, spoilt))
    np.testing.assert_array_equal(found[:, is_sound], usual[:, is_sound])


@pytest.mark.thorough
def test_a_wave_and_its_derivatives_are_those_of_pure_jax(model):
    shape, point = (40, 60), {"D": 0.1, "g_fast": 3.0, "shift": -2.0}

    def mean_voltage(solver):
        sheet = hpcfit.Simulation(model, hpcfit.Grid(shape, 0.2), solver)
        state = sheet.state_from(np.where(np.indices(shape).sum(0) < 15, -10, -80))
        return lambda params: sheet.run(state, params, dt=2, frames=4, steps=100)[:, 0].mean()

    value, gradient = jax.value_and_grad(mean_voltage("exponential"))(point)
    fused = mean_voltage("fused")
    assert fused(point) == pytest.approx(float(value), abs=1e-3)
    for found in jax.grad(fused), jax.jacfwd(fused):
        assert jax.tree.map(float, found(point)) == pytest.approx(
            jax.tree.map(float, gradient), rel=2e-3
        )


V, Y = leaf("field", 0), leaf("field", 1)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (term("truediv", term("sub", term("exp", V), Y), V), True),
        (term("where", term("lt", V, 0), term("neg", Y), term("mul", V, Y)), True),
        (term("add", term("mul", Y, Y), V), False),
        (term("truediv", V, Y), False),
        (term("where", term("lt", Y, 0), Y, V), False),
        (term("mul", term("log", Y), V), False),
    ],
)
def test_only_a_rate_of_the_form_a_plus_b_y_is_linear(rate, expected):
    assert is_linear(rate, 1) == expected
