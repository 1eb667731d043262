"""CellML and Myokit files, against Myokit's own reading of them with SciPy's solver."""

import re

import jax
import jax.numpy as jnp
import myokit.formats
import numpy as np
import pytest
import xarray
from support.cases import ROOT, shared_data
from support.commands import hpcfit as command
from support.myokit_beats import duration_and_peak, voltages

import hpcfit
from hpcfit.io.cell_models import parsing

SMALL = ROOT / "tests" / "data" / "small_cell.mmt"
PULSE = (5.0, 2.0, 25.0)


def beat(path, frames, solver="auto"):
    cell = hpcfit.Simulation(hpcfit.read_model(path), hpcfit.Grid(()), solver)
    pulse = hpcfit.Stimulus(PULSE[2], *PULSE[:2])
    states = cell.run(cell.state_from(), dt=0.1, frames=frames, forcing=pulse)
    return 0.1 * np.arange(1, frames + 1), np.asarray(states)


def assert_same_beat(path, frames, solver="auto"):
    times, states = beat(path, frames, solver)
    duration, peak = duration_and_peak(times, voltages(path, times, [PULSE]))
    found = duration_and_peak(times, states[:, 0])
    assert found[0] == pytest.approx(duration, rel=0.01)
    assert found[1] == pytest.approx(peak, abs=2)


@pytest.mark.parametrize("solver", ["fused", "exponential"])
def test_a_file_in_seconds_and_volts_beats_in_ms_and_mv(solver):
    assert_same_beat(SMALL, 2000, solver)


@pytest.mark.long
@pytest.mark.parametrize("name", ["beeler", "courtemanche", "paci", "ten_tusscher"])
def test_published_models_have_their_action_potentials(name):
    assert_same_beat(next(shared_data("cell_models").glob(f"{name}*")), 7000)


@pytest.mark.parametrize("version", ["cellml1", "cellml2"])
def test_cellml_as_an_editor_saves_it_is_the_same_model(version, tmp_path):
    path = tmp_path / "cell.CellML"
    myokit.formats.exporter(version).model(path, myokit.load_model(SMALL))
    path.write_bytes(("\n" + path.read_text()).replace("\n", "\r\n").encode("utf-16"))
    ours, theirs = hpcfit.read_model(path), hpcfit.read_model(SMALL)
    assert ours.complete({}).items() >= theirs.complete({}).items()

    def rates(model):
        names = [field.name for field in model.fields]
        state = [np.float32({"v": -20, "K": 139}.get(name, 0.4)) for name in names]
        return dict(zip(names, map(float, model.rates(state, model.complete({}))), strict=True))

    assert rates(ours) == pytest.approx(rates(theirs), rel=1e-5)


def test_a_rate_and_its_slope_are_right_where_it_is_zero_over_zero():
    model = hpcfit.read_model(SMALL)

    def opening(v):
        return model.rates((v, 0 * v, 0 * v, 0 * v, 140 + 0 * v), model.complete({}))[1]

    offsets = np.array([0, 4e-6, -1e-4, 0.01, -0.2, 0.26, -0.3])
    rate, slope = jax.vmap(jax.value_and_grad(opening))(jnp.float32(-45 + offsets))
    np.testing.assert_allclose(rate, 8 + offsets / 2 + offsets**2 / 96, rtol=2e-4)
    np.testing.assert_allclose(slope, 0.5 + offsets / 48, rtol=0.02)


def test_a_slow_concentration_is_not_rounded_away():
    model = hpcfit.read_model(SMALL)
    cell = hpcfit.Simulation(model, hpcfit.Grid(()))
    states = np.asarray(cell.run(cell.state_from(-20.0), dt=0.02, frames=5000, steps=1), float)
    rates = model.rates(tuple(np.float32(states.T)), model.complete({}))
    change = states[-1, -1] - 140
    assert abs(change) > 1e-4
    assert change == pytest.approx(0.02 * float(rates[-1].sum()), rel=0.1)


@pytest.mark.thorough
def test_derivatives_match_finite_differences_and_pure_jax():
    model, mask = hpcfit.read_model(SMALL), np.ones((10, 21), bool)
    mask[4:6, 9:11] = False
    point = {"D": 0.1, "g_fast": 3.0, "g_slow": 0.1, "shift": -2.0, "dt": 1.0}

    def mean_voltage(solver):
        sheet = hpcfit.Simulation(model, hpcfit.Grid(mask.shape, 0.2, mask), solver)
        state = sheet.state_from(np.where(np.indices(mask.shape)[1] < 5, -10, -80))

        def of(values):
            params = {name: x for name, x in values.items() if name != "dt"}
            return sheet.run(state, params, dt=values["dt"], frames=6, steps=60)[:, 0].mean()

        return jax.jit(of)

    fused = mean_voltage("fused")
    gradient = jax.tree.map(float, jax.grad(fused)(point))
    for name, x in point.items():
        ahead, behind = (fused(point | {name: x * factor}) for factor in (1.01, 0.99))
        assert gradient[name] == pytest.approx(float(ahead - behind) / (0.02 * x), rel=0.03)
    for other in jax.jacfwd(fused), jax.grad(mean_voltage("exponential")):
        assert jax.tree.map(float, other(point)) == pytest.approx(gradient, rel=2e-3)


def test_simulate_writes_millivolts_under_twice_the_threshold(tmp_path):
    job = tmp_path / "cable.toml"
    (tmp_path / "cell.mmt").write_text(SMALL.read_text())
    job.write_text(
        '[model]\nname = "cell.mmt"\n[simulate]\nshape = [60]\ndx = 0.2\ndt = 1\nframes = 90\n'
        'start = "rest"\nparameters = { shift = -1 }\n'
        "[[simulate.stimulus]]\nstart = 5\nduration = 2\nbox = [[0, 1]]\n"
    )
    v = xarray.load_dataset(hpcfit.simulate(job, tmp_path / "cable.nc"), decode_timedelta=False).v
    assert (v.units, v.time.units) == ("mV", "ms")
    assert v[:5].max() < -75 and v[:, -1].max() > 0


def broken(old, new):
    assert old in SMALL.read_text()
    return SMALL.read_text().replace(old, new)


def cellml(body, head=""):
    return f'{head}<model name="m" xmlns="http://www.cellml.org/cellml/1.0#">{body}</model>'


DOUBLING = "".join(f"f{n + 1}(x) = f{n}(x) + f{n}(x)\n" for n in range(60))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("voltage,time\n1,2\n", "not a valid model"),
        (broken("g_slow * n", "g_sloe * n"), "g_sloe"),
        (broken("g_slow = 0.1", "g_slow = " + "(" * 3000 + "1" + ")" * 3000), "nested past"),
        (broken("g_slow = 0.1", "g_slow = " + "exp(-" * 60 + "1" + ")" * 60), "nested past"),
        (broken("[[model]]\n", "[[model]]\nf0(x) = x\n" + DOUBLING), "expand past the limit"),
        (broken("g_fast = 3", "g_fast = 0"), "does not fire"),
        (broken("slow.K = 140", "slow.K = 0"), "in the initial state"),
        (broken("    in [V]", "    in [A]"), "cannot be converted to mV"),
        (SMALL.read_text() + "#" * 2**22, "limit of 4 MB"),
        (cellml("<component name='c'>"), "not a valid model: mismatched tag"),
        (cellml("<a>" * 5000 + "</a>" * 5000), "nested past"),
        (cellml("", '<!DOCTYPE model [<!ENTITY e "text">]>'), "entity 'e'"),
        ("<sbml/>", "not CellML"),
    ],
    ids=lambda x: x[:20],
)
def test_a_broken_file_is_refused_with_its_name_and_the_cause(text, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(parsing, "MAX_CALLS", parsing.MAX_CALLS // 20)
    (path := tmp_path / "cell.mmt").write_text(text)
    with pytest.raises(hpcfit.InputError, match=f"{re.escape(str(path))}: .*{cause}"):
        hpcfit.read_model(path)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("x = 1\n1 / 0", "line 2: ZeroDivisionError"),
        ("MODEL = 3", "define MODEL"),
        ("def", "Syntax"),
    ],
)
def test_a_broken_python_file_is_refused(code, cause, tmp_path):
    (path := tmp_path / "cell.py").write_text(code)
    with pytest.raises(hpcfit.InputError, match=cause):
        hpcfit.read_model(path)


def test_a_file_is_read_where_the_home_cannot_be_written(cable, tmp_path):
    (home := tmp_path / "home").write_text("not a folder")
    arguments = "fit", cable.path, "--model", SMALL, "--free", "g_fats", "--out", tmp_path / "run"
    said = command(*arguments, status=2, env={"HOME": str(home)}).stderr
    assert "did you mean 'g_fast'" in said
