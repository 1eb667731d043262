"""The batch service against a real Slurm."""

import csv
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray
from support import tutorials
from support.cases import BRIEF, QUICK, ROOT, result_bits, worst_error
from support.commands import HPCFIT, summary
from support.slurm import private_slurm

import hpcfit

pytestmark = pytest.mark.xdist_group("slurm")
RING = BRIEF | {"tissue.ring": True, "devices.count": 1}


def status(slurm, run):
    return json.loads(slurm.hpcfit("status", run, "--json").stdout)


def assert_ends_undisturbed(slurm, run, undisturbed, restarts):
    slurm.drain(run.parent)
    found = status(slurm, run)
    assert (found["state"], found["restarts"]) == ("finished", restarts), slurm.hpcfit(
        "logs", run
    ).stdout
    assert result_bits(run) == undisturbed


@pytest.mark.parametrize(
    "warns", [False, pytest.param(True, marks=pytest.mark.long)], ids=["sigterm", "usr2"]
)
def test_a_fit_preempted_twice_finishes_with_the_same_bits(
    tmp_path, job, undisturbed, profile, warns
):
    run = tmp_path / 'it\'s a "run" $(touch bad) `touch bad` #1'
    with private_slurm(warns) as slurm:
        command = "submit", job, "--out", run, "--cluster", profile()
        slurm.hpcfit(*command, cwd=tmp_path)
        for _ in range(2):
            slurm.preempt_in_mid_fit(run)
            assert summary(run)["state"] == "stopped"
        assert "Left alone" in slurm.hpcfit(*command).stdout
        assert_ends_undisturbed(slurm, run, undisturbed, restarts=2)
    assert not (tmp_path / "bad").exists()


@pytest.mark.long
def test_a_time_limit_only_delays_it(slurm, tmp_path, job, undisturbed, profile):
    run = tmp_path / "run"
    slurm.hpcfit("submit", job, "--out", run, "--cluster", profile("time = 1\nmax_stalls = 30"))
    with slurm.in_mid_fit(run):
        assert status(slurm, run)["state"] == "running"
    slurm.drain(tmp_path)
    assert summary(run)["restarts"] >= 1
    assert_ends_undisturbed(slurm, run, undisturbed, summary(run)["restarts"])


@pytest.mark.long
def test_a_killed_or_cancelled_fit_waits_for_resume(slurm, tmp_path, job, undisturbed, profile):
    run = tmp_path / "run"
    slurm.hpcfit("submit", job, "--out", run, "--cluster", profile())
    interruptions = [
        (lambda tasks: tasks[0].kill(), "failed"),
        (lambda _: slurm.run("scancel", *slurm.queue()), "cancelled"),
        (lambda _: slurm.hpcfit("cancel", run), "cancelled"),
    ]
    for interrupt, state in interruptions:
        with slurm.in_mid_fit(run) as tasks:
            interrupt(tasks)
        slurm.drain(tmp_path)
        found = status(slurm, run)
        assert found["state"] == state
        assert state != "failed" or "killed" in found["failure"]
        slurm.hpcfit("resume", run)
    assert (
        "Finished." in slurm.hpcfit("logs", run, "--follow").stdout
        or summary(run)["state"] == "finished"
    )
    assert_ends_undisturbed(slurm, run, undisturbed, restarts=3)


@pytest.mark.long
def test_plain_sbatch_survives_preemption_with_and_without_grace(
    slurm, tmp_path, job, undisturbed, monkeypatch
):
    monkeypatch.setenv("PATH", f"{Path(HPCFIT).parent}:{os.environ['PATH']}")
    copy, run = shutil.copy(job, tmp_path / "my job.toml"), tmp_path / "my job.run"
    slurm.run("sbatch", "-c", 2, ROOT / "jobs" / "fit.sbatch", copy, cwd=tmp_path)
    (job_id,) = slurm.queue()
    slurm.preempt_in_mid_fit(run)
    slurm.wait_for(
        lambda: slurm.run("squeue", "-h", "-j", job_id, "-o", "%T") == "PENDING", tmp_path
    )
    slurm.run("scontrol", "update", f"JobId={job_id}", "Partition=abrupt")
    slurm.preempt_in_mid_fit(run)
    assert_ends_undisturbed(slurm, run, undisturbed, restarts=2)


@pytest.mark.long
def test_a_two_node_sharded_fit_survives_preemption(slurm, tmp_path, job, undisturbed, profile):
    run, short = tmp_path / "run", "adam.horizons=[{length=8, epochs=10, count=6, stride=4}]"
    split = "--set", "devices={split=[2], halo=28}", "--set", short
    slurm.hpcfit("submit", job, "--out", run, "--cluster", profile("nodes = 2"), *split)
    slurm.preempt_in_mid_fit(run)
    slurm.drain(tmp_path)
    attempts = json.loads((run / "provenance.json").read_text())["attempts"]
    assert [attempt["devices"] for attempt in attempts] == ["2 x cpu, in 2 process(es)"] * 2
    slurm.hpcfit("fit", job, "--out", tmp_path / "alone", "--set", short)
    assert worst_error(summary(run)["parameters"], summary(tmp_path / "alone")["parameters"]) < 3e-4


def test_a_job_that_finds_no_gpu_fails_at_once(slurm, tmp_path, job, profile):
    slurm.hpcfit("submit", job, "--out", tmp_path / "run", "--cluster", profile("gpus = 1"))
    slurm.drain(tmp_path)
    found = status(slurm, tmp_path / "run")
    assert found["state"] == "failed"
    assert "finds none" in found["failure"]
    assert not (tmp_path / "run" / "checkpoints").exists()


def test_a_job_that_makes_no_progress_stops_requeueing(slurm, tmp_path, job, profile):
    always_stopped = 'max_stalls = 1\nsetup = ["srun() { return 99; }"]'
    slurm.hpcfit("submit", job, "--out", tmp_path / "run", "--cluster", profile(always_stopped))
    slurm.drain(tmp_path)
    assert "no progress" in status(slurm, tmp_path / "run")["failure"]


def test_slurms_refusal_is_passed_on(slurm, tmp_path, job, profile):
    command = "submit", job, "--out", tmp_path / "run", "--cluster"
    assert "partition" in slurm.hpcfit(*command, profile('partition = "none"'), status=2).stderr
    assert status(slurm, tmp_path / "run")["resumable"]


@pytest.mark.long
def test_a_study_keeps_its_runs_apart(slurm, tmp_path, cable, profile):
    for name in ("=cmd()", "b", "c", "d", "e", "f"):
        shutil.copy(cable.path, tmp_path / f"{name}.nc")
    (tmp_path / "d.nc").write_bytes(cable.path.read_bytes()[:3000])
    sweep = {"study.recordings": "*.nc", "study.seeds": [0, 1], "study.throttle": 2}
    study, out = cable.job_file(tmp_path / "study.toml", QUICK | sweep), tmp_path / "out"
    submitted = slurm.hpcfit("submit", study, "--out", out, "--cluster", profile()).stdout
    assert "Submitted 10 run(s)" in submitted
    assert len(slurm.queue()) == 7  # MaxArraySize

    slurm.hpcfit("gather", out)
    assert "queued" in xarray.load_dataset(out / "results.nc").state
    # An array's last element carries the array's own number, and a careless requeue takes all.
    (last,) = out.glob("runs/0008-*")
    slurm.preempt_in_mid_fit(last)
    slurm.drain(out)
    runs = status(slurm, out)["runs"]
    assert [run["state"] for run in runs] == ["finished"] * 6 + ["failed"] * 2 + ["finished"] * 4
    assert [run["restarts"] for run in runs] == [0] * 8 + [1, 0, 0, 0]
    assert "d.nc: truncated" in runs[6]["failure"]

    with (out / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["seed"] for row in rows] == ["0", "1"] * 6
    assert rows[6]["k"] == ""
    assert (
        xarray.load_dataset(out / "results.nc").k[11]
        == float(rows[11]["k"])
        == pytest.approx(8, rel=1e-3)
    )

    shutil.copy(cable.path, tmp_path / "d.nc")
    assert "Submitted 2 run(s)" in slurm.hpcfit("resume", out).stdout


@pytest.mark.long
def test_a_sweep_of_scenarios_is_forecast_and_gathered(slurm, tmp_path, cable, profile):
    fit, out = hpcfit.fit(cable.path, tmp_path / "fit", settings=RING), tmp_path / "out"
    (study := tmp_path / "study.toml").write_text(
        '[forecast]\nfit = "fit"\nframes = 70\nmembers = 0\n[study.sweep]\n"scale.eps0" = [1, 2]\n'
    )
    slurm.hpcfit("submit", study, "--out", out, "--cluster", profile())
    slurm.drain(out)
    with (out / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    for row, dose in zip(rows, (1, 2), strict=True):
        alone = fit.forecast(70, scenario={"scale": {"eps0": dose}}, members=0)
        np.testing.assert_allclose(xarray.load_dataset(out / row["forecast"]).v, alone.v, atol=1e-4)


def test_the_study_tutorial(slurm, tmp_path, monkeypatch):
    page = "tutorials/study.md"
    tutorials.save_files(page, tmp_path)
    monkeypatch.chdir(tmp_path)
    for script in tutorials.commands(page, "sh"):
        slurm.run("bash", "-ec", f'PATH="{Path(HPCFIT).parent}:$PATH"\n{script}', cwd=tmp_path)
        slurm.drain(tmp_path)
    table = tutorials.run_python(page, tmp_path)["table"]
    assert table.state.values.tolist() == ["finished"] * 2
    np.testing.assert_allclose(table.k, 8, rtol=0.02)
    assert (tmp_path / "study" / "report.html").exists()
