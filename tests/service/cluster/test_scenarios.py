"""Studies of scenarios, here and behind stand-ins for Slurm, against `hpcfit forecast`."""

import csv
import os
import shutil
import signal
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import tomli_w
import xarray
from support.busy_slurm import write_commands
from support.cases import BRIEF
from support.commands import hpcfit as command
from support.commands import started, summary, wait_until
from support.stored_runs import ARCHIVE, SLURM_STAND_INS

import hpcfit
from hpcfit.analysis.outcomes import Traces
from hpcfit.service.cluster import status, submission
from hpcfit.service.cluster.gather import gather_study
from hpcfit.service.cluster.profile import Profile
from hpcfit.service.report.page import write_report
from hpcfit.service.results.domain_file import read_domain
from hpcfit.service.results.outline import Outline
from hpcfit.service.runs.directory import RunDirectory, file_hash

pytestmark = pytest.mark.xdist_group("scenarios")

DT, FRAMES = 1.75, 70
LAST = 35 * DT
SETTINGS = BRIEF | {"tissue.ring": True, "devices.count": 1}
PULSE = {"duration": 0.5, "amplitude": 1.2, "centre": [0.3], "radius": 0.1}
CODE = """
import hpcfit, dataclasses, pathlib
pathlib.Path({mark!r}).touch()
MODEL = dataclasses.replace(hpcfit.get_model("aliev-panfilov"), name="mine")
"""


@pytest.fixture(scope="module")
def fit(cable, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ring") / "fit"
    return hpcfit.fit(cable.path, folder, settings=SETTINGS).directory


@pytest.fixture
def study(tmp_path, fit):
    def write(forecast=None, **tables):
        wanted = {"fit": str(fit), "frames": FRAMES, "members": 0} | (forecast or {})
        return toml(tmp_path / "study.toml", {"forecast": wanted} | tables)

    return write


@pytest.fixture
def stand_ins(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", write_commands(tmp_path / "bin", **SLURM_STAND_INS)["PATH"])
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", f"{os.environ['HPCFIT_CACHE']}/in-process")


def toml(path, tables):
    path.parent.mkdir(exist_ok=True)
    path.write_text(tomli_w.dumps(tables))
    return path


def states(out):
    return [found.state for found in status.statuses(status.find_runs(out))]


def rows_of(out):
    with (out / "results.csv").open() as file:
        return list(csv.DictReader(file))


def run_element(out, index):
    job = {"JOB_ID": f"7{index}", "ARRAY_JOB_ID": "7", "ARRAY_TASK_ID": str(index)}
    env = {f"SLURM_{name}": x for name, x in job.items()} | {"TASK_PYTHON": sys.executable}
    (script,) = (out / "slurm").glob("7_submission.sh")
    subprocess.run(["bash", script], env=os.environ | env, cwd=out, check=True, timeout=600)


def test_files_run_here_as_forecast_runs_them_and_one_failure_stops_no_other(
    tmp_path, fit, study, stand_ins
):
    folder, out = tmp_path / "cases", tmp_path / "out"
    stiff = toml(folder / "a <b>.toml", {"scale": {"D": 1e12}})
    toml(folder / "block.toml", {"lesion": [{"box": [[0.6, 0.7]], "start": LAST + 4.5 * DT}]})
    source = study({"every": 7}, study={"scenarios": "cases/*.toml"})
    assert "Submitted 2 run(s)" in command("submit", source, "--out", out).stdout
    wait_until(lambda: states(out) == ["failed", "finished"], 300, explain=lambda: states(out))
    assert "steps" in summary(out / "runs" / "0000-a_b_")["failure"]
    page = write_report(out).read_text()
    assert "a &lt;b&gt;.toml" in page and 'href="runs/0001-block/forecast.nc"' in page

    done = out / "runs" / "0001-block" / "forecast.nc"
    written = done.stat().st_mtime_ns
    toml(stiff, {"stimulus": [PULSE], "scale": {"eps0": 1.1}})
    assert "Submitted 1 run(s)" in command("submit", source, "--out", out).stdout
    wait_until(lambda: states(out) == ["finished"] * 2, 300, explain=lambda: states(out))
    assert done.stat().st_mtime_ns == written
    command("gather", out)
    for row in rows_of(out):
        given = {"frames": FRAMES, "members": 0, "scenario": tmp_path / row["scenario"]}
        alone = xarray.load_dataset(hpcfit.forecast(fit, tmp_path / "alone.nc", **given))
        np.testing.assert_allclose(
            xarray.load_dataset(out / row["forecast"]).v, alone.v[6::7], atol=1e-5
        )
        assert int(row["active_at_end"]) == (alone.v[-1].max() > 0.5)
    assert row["active_at_end"] == "0"
    assert "finished" in write_report(done.parent).read_text()

    toml(stiff, {"scale": {"eps0": 1.2}})
    assert "has changed" in command("submit", source, "--out", out, status=2).stderr


def test_a_sweep_is_an_array_whose_last_job_gathers_it(tmp_path, fit, study, stand_ins):
    out, doses = tmp_path / "out", [1.0, 2.0]
    source = study(study={"sweep": {"scale": {"eps0": doses}}, "throttle": 1})
    submission.submit(source, out, {}, Profile())
    assert "--array=0-1%1" in (out / "slurm" / "7_submission.sh").read_text()
    run_element(out, 0)
    assert not (out / "results.csv").exists()
    run_element(out, 1)
    for row, dose in zip(rows_of(out), doses, strict=True):
        alone = hpcfit.load(fit).forecast(FRAMES, scenario={"scale": {"eps0": dose}}, members=0)
        above = alone.v.values > float(alone.v.max("time").median()) / 2
        rises = (above[1:] & ~above[:-1]).sum(0)
        assert (float(row["scale.eps0"]), row["active_at_end"]) == (dose, "1")
        assert abs(int(row["beats"]) - np.median(rises)) <= 0.5
        assert float(row["apd50"]) == pytest.approx(DT * above.sum() / rises.sum(), rel=0.05)
    table = xarray.load_dataset(out / "results.nc")
    assert table.apd50[1] < table.apd50[0]
    assert "data:image/png" in write_report(out).read_text()

    more = study(study={"sweep": {"scale.eps0": [3, 2, 1]}})
    assert "Submitted 1 run(s)" in submission.submit(more, out, {}, Profile())[0]
    with pytest.raises(hpcfit.InputError, match=r"another forecast\.frames"):
        submission.submit(more, out, {"forecast.frames": 9}, Profile())


@pytest.mark.parametrize("cancelled", [False, True])
def test_a_stopped_scenario_leaves_no_forecast_and_resumes(tmp_path, study, stand_ins, cancelled):
    out, run = tmp_path / "out", tmp_path / "out" / "runs" / "0000-study"
    source = study({"frames": 10**7, "every": 10**6}, scale={"eps0": 1.1})
    submission.submit(source, out, {}, Profile())
    with started("slurm", "task", run) as task:
        wait_until(lambda: summary(run).get("stage") == "forecast", 300)
        assert states(out) == ["running"]
        status.cancel(out) if cancelled else task.send_signal(signal.SIGTERM)
        assert task.wait(60) == 99
    assert states(out) == ["cancelled" if cancelled else "stopped"]
    assert not list(run.glob("*.nc"))
    assert "Submitted 1 run(s)" in submission.resume(out, None)[0]


def test_the_login_node_needs_no_jax(tmp_path, study, stand_ins):
    (tmp_path / "absent").mkdir()
    (tmp_path / "absent" / "jax.py").write_text("raise ImportError('JAX is not installed')")
    env, out = {"PYTHONPATH": str(tmp_path / "absent")}, tmp_path / "out"
    window = {"first": 70.1, "last": 70.3, "step": 0.1}
    source = study(stimulus=[PULSE], study={"sweep": {"stimulus[1].start": window}})
    profile = toml(tmp_path / "profile.toml", {"cpus": 1})
    command("submit", source, "--out", out, "--cluster", profile, "--frames", 20, env=env)
    for name in ("status", "cancel", "resume", "gather", "report"):
        command(name, out, env=env)
    assert [row["stimulus[1].start"] for row in rows_of(out)] == ["70.1", "70.2", "70.3"]
    assert RunDirectory(out / "runs" / "0002-study").read("order")["frames"] == 20


def test_a_container_is_given_the_fit(tmp_path, fit, study):
    profile = Profile(container={"runtime": "apptainer", "image": "x.sif"})
    script = submission.script(study(scale={"b": 2}), tmp_path / "out", {}, profile)
    assert f"--bind={fit}:{fit}" in script


def swept(**sweep):
    return {"stimulus": [PULSE], "study": {"sweep": sweep}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (swept(**{"stimulus[1].strat": [70]}), "did you mean 'start'"),
        (swept(**{"stimulus[1].centre": [[1], [5]]}), r"centre = \[5\]: .*reaches no tissue"),
        (swept(**{"stimulus[1].start": [70, 900]}), "start = 900: no stimulus falls within"),
        (swept(**{"stimulus[2].start": [70]}), r"no \[\[stimulus\]\] number 2"),
        (swept(start=[70]), "write a key as"),
        (swept(scale={"k": [1, 1.0]}), "twice"),
        (swept(scale={"k": 2}), "should be a list"),
        (swept(scale={"esp0": [2]}), "did you mean 'eps0'"),
        (swept(scale={"k": {"first": 0, "last": 1e300, "step": 1e-300}}), "limit of 10,000"),
        (swept(scale={"k": {"first": 2, "last": 1, "step": 1}}), "before first"),
        (swept(scale={name: [*range(1000)] for name in "Dka"}), "1,000,000,000 scenarios"),
        ({"lesion": [{"box": [[-1, 9]]}]}, "leave no tissue"),
        ({"lesoin": []}, "did you mean 'lesion'"),
        ({}, "has no scenario"),
        ({"study": {"scenarios": "none/*.toml"}}, "nothing matches"),
        ({"study": {"scenarios": "*.toml"}}, "only this file"),
        ({"study": {"scenarios": "a.toml"}, "scale": {"k": 2}}, "not both"),
        ({"forecast": {"fit": "nowhere"}, "scale": {"k": 2}}, "not a run directory"),
        ({"forecast": {"model": "mine.py"}}, "forecast.model: unknown key"),
        ({"forecast": {"every": 100}}, "more than frames"),
        ({"format_version": 2, "new": 1}, "later release"),
    ],
)
def test_a_bad_study_is_refused_before_anything_is_written(tmp_path, study, tables, message):
    with pytest.raises(hpcfit.InputError, match=message):
        submission.submit(study(**tables), tmp_path / "out", {}, None)
    assert not (tmp_path / "out").exists()


def test_fits_and_scenarios_share_no_folder_and_no_flags(tmp_path, cable, fit, study, stand_ins):
    source, fits = study(scale={"k": 2}), {"study.seeds": [0]}
    submission.submit(source, tmp_path / "scenarios", {}, Profile())
    submission.submit(cable.path, tmp_path / "fits", fits, Profile())
    for *arguments, message in [
        (cable.path, tmp_path / "scenarios", fits, "holds a study of scenarios"),
        (source, tmp_path / "fits", {}, "holds a study of fits"),
        (source, fit, {}, "holds one run"),
        (source, tmp_path / "new", {"recording.dx": 1}, "recording.dx is no key"),
    ]:
        with pytest.raises(hpcfit.InputError, match=message):
            submission.submit(*arguments, Profile())


def test_a_fit_that_was_replaced_is_not_mixed_in(tmp_path, fit, study, stand_ins):
    copy, out = RunDirectory(shutil.copytree(fit, tmp_path / "fit")), tmp_path / "out"
    source = study({"fit": "fit"}, scale={"k": 2})
    submission.submit(source, out, {}, Profile())
    copy.write("summary", copy.read("summary") | {"parameters": {"k": 1}})
    with pytest.raises(hpcfit.InputError, match=r"another forecast\.fit"):
        submission.submit(source, out, {}, Profile())
    command("slurm", "task", out / "runs" / "0000-study", status=2)
    gather_study(out)
    assert "not the fit that the study began with" in rows_of(out)[0]["failure"]


def test_python_code_runs_only_when_a_flag_names_it(tmp_path, fit, study, stand_ins):
    copy, out = RunDirectory(shutil.copytree(fit, tmp_path / "fit")), tmp_path / "out"
    mark, code, other = tmp_path / "executed", copy.path / "mine.py", tmp_path / "other.py"
    code.write_text(CODE.format(mark=str(mark)))
    other.write_text(code.read_text() + "# changed")
    # As if it had been fitted with that file.
    copy.job.write_text(copy.job.read_text().replace('name = "auto"', 'name = "mine.py"', 1))
    copy.write("summary", copy.read("summary") | {"model": "mine"})
    copy.write("provenance", {"input_hashes": {"model.name": file_hash(code)}})
    source = study({"fit": "fit", "frames": 2}, scale={"k": 1.1})
    with pytest.raises(hpcfit.InputError, match=r"add --model .*mine\.py"):
        submission.submit(source, out, {}, Profile())
    with pytest.raises(hpcfit.InputError, match="not the model"):
        submission.submit(source, out, {"model.name": str(other)}, Profile())
    submission.submit(source, out, {"model.name": str(code)}, Profile())
    assert "add --model" in command("resume", out, status=2).stderr
    command("resume", out, "--model", code)
    assert not mark.exists()
    command("slurm", "task", out / "runs" / "0000-study")
    assert mark.exists() and states(out) == ["finished"]


def test_the_login_node_sees_the_cells_that_a_forecast_runs_on(tmp_path, fit):
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(tmp_path)
    stored = [path.parent for path in tmp_path.glob("runs/*/result.nc")]
    finished = [run for run in stored if summary(run)["state"] == "finished"]
    assert finished
    for run in (fit, *finished):
        seen, view = Outline.of(run).view, read_domain(run / "result.nc", ["v"])[1].view
        np.testing.assert_equal(seen.positions(seen.everywhere), view.positions(view.everywhere))
        np.testing.assert_equal(seen.mask, view.mask)


def test_outcomes_are_those_of_known_pulses():
    time, tissue = np.arange(201.0)[:, None], np.arange(5) < 4

    def pulse(middle, width):
        return np.clip(0.5 + (width / 2 - np.abs(time - middle - np.arange(5))) / 8, 0, 1)

    def outcomes(v):
        traces = Traces(v[0], tissue, 200)
        for frame, values in enumerate(v[1:], 1):
            traces.add(frame, values)
        return traces.outcomes(start=1000, dt=2)

    two = 1.5 * (pulse(30, 30) + pulse(100, 20.5))
    two[:, 4] = 1.5  # in a lesion
    expected = {"active_at_end": 0, "beats": 2, "last_activation": 1185.5, "apd50": 41}
    assert outcomes(two) == pytest.approx(expected)
    unfinished = {"active_at_end": 1, "beats": 3, "last_activation": 1386}
    assert outcomes(two + 1.5 * pulse(200, 20)) == pytest.approx(expected | unfinished)
    assert outcomes(0 * two) == dict.fromkeys(expected) | {"active_at_end": 0, "beats": 0}
