"""Profiles, scripts and the local executor: none needs Slurm."""

import csv
import json
import shlex
import subprocess
import sys

import pytest
from support.busy_slurm import write_commands
from support.cases import QUICK, worst_error
from support.commands import hpcfit, newest_checkpoint, summary, wait_until
from support.stored_runs import SLURM_STAND_INS

from hpcfit import InputError
from hpcfit.service.cluster import submission
from hpcfit.service.cluster.distributed import own_gpus
from hpcfit.service.cluster.gather import gather_study
from hpcfit.service.cluster.profile import Profile, load_profile
from hpcfit.service.jobs.job_files import load_job
from hpcfit.service.runs.directory import RunDirectory


def state(run):
    return json.loads(hpcfit("status", run, "--json").stdout)["state"]


def test_a_local_submission_can_be_cancelled_resumed_and_followed(tmp_path, job):
    run = tmp_path / "run"
    assert "Submitted 1" in hpcfit("submit", job, "--out", run).stdout
    wait_until(lambda: newest_checkpoint(run) >= 0)
    assert "Cancelled 1" in hpcfit("cancel", run).stdout
    wait_until(lambda: state(run) == "cancelled")
    assert "Submitted 1" in hpcfit("resume", run).stdout
    assert "Left alone" in hpcfit("submit", job, "--out", run).stdout
    assert (
        "explains" in hpcfit("logs", run, "--follow").stdout or summary(run)["state"] == "finished"
    )
    assert (state(run), summary(run)["restarts"]) == ("finished", 1)


@pytest.mark.long
def test_a_local_study_sweeps_any_key(tmp_path, cable):
    study = cable.job_file(
        tmp_path / "study.toml", QUICK | {"study.sweep.recording.frames": [":", "2:"]}
    )
    hpcfit("submit", study, "--out", tmp_path / "out")
    wait_until(lambda: state(tmp_path / "out") not in ("queued", "running"), interval=1)
    with gather_study(tmp_path / "out")[1].open() as file:
        rows = list(csv.DictReader(file))
    assert [row["recording.frames"] for row in rows] == [":", "2:"]
    assert all(
        worst_error({name: float(row[name]) for name in QUICK["model.guess"]}) < 1e-3
        for row in rows
    )


def test_a_users_text_stays_text_in_the_table(tmp_path):
    RunDirectory(tmp_path).write(
        "study", {"runs": [{"name": "0", "settings": {"recording.var": "=1+1", "x": -2}}]}
    )
    with gather_study(tmp_path)[1].open() as file:
        (row,) = csv.DictReader(file)
    assert (row["recording.var"], row["x"]) == ("'=1+1", "-2")


def test_status_imports_no_jax(tmp_path):
    RunDirectory(tmp_path).write("provenance", {})
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "hpcfit", "status", tmp_path],
        capture_output=True,
        text=True,
    )
    assert "interrupted" in done.stdout
    assert not [line for line in done.stderr.splitlines() if line.split()[-1] in ("jax", "numpy")]


@pytest.mark.parametrize(
    ("runtime", "expected"),
    [
        ("apptainer", ["apptainer", "exec", "--nv", "--bind={data}:{data}", "my image"]),
        ("singularity", ["singularity", "exec", "--nv"]),
        ("pyxis", ["--container-image=my image"]),
        ("charliecloud", ["ch-run", "--set-env", "--bind={data}:{data}", "my image", "--"]),
    ],
)
def test_the_script_asks_for_the_profile_and_starts_its_container(
    tmp_path, cable, runtime, expected
):
    profile = Profile(
        partition="gpu",
        account="lab 7",
        nodes=2,
        gpus=4,
        gpu_type="a100",
        tasks="per-gpu",
        cpus=16,
        memory="64 GB",
        time="1-12",
        setup=["module load cuda"],
        sbatch={"exclusive": True, "mail-type": "END"},
        container={"runtime": runtime, "image": "my image"},
    )
    script = submission.script(cable.path, tmp_path / "run", {}, profile)
    options = {
        shlex.split(line[8:])[0] for line in script.splitlines() if line.startswith("#SBATCH")
    }
    assert options >= {
        "--partition=gpu",
        "--account=lab 7",
        "--nodes=2",
        "--gres=gpu:a100:4",
        "--mem=64G",
    }
    assert options >= {
        "--ntasks-per-node=4",
        "--cpus-per-task=4",
        "--time=2160",
        "--exclusive",
        "--mail-type=END",
    }
    (words,) = (shlex.split(line) for line in script.splitlines() if line.startswith("srun"))
    assert {word.format(data=cable.path.parent) for word in expected} <= set(words)
    assert f"{tmp_path / 'run'}:{tmp_path / 'run'}" in " ".join(words)
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("name", ["100%j", "two\nlines", "back\\slash", "a:b", "a,b"])
def test_a_path_that_cannot_stay_text_is_refused_by_name(tmp_path, cable, name):
    profile = Profile(container={"runtime": "apptainer", "image": "x.sif"})
    with pytest.raises(InputError) as caught:
        submission.submit(cable.path, tmp_path / name, {}, profile)
    assert name in str(caught.value)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('partion = "a"', "did you mean 'partition'"),
        ('account = "a\\n#SBATCH --x"', "one line"),
        ("memory = 64", "with a unit"),
        ('time = "soon"', "minutes"),
        ('sbatch = {array = "1-9"}', "sets this option itself"),
        ('tasks = "per-gpu"', "need gpus"),
    ],
)
def test_a_bad_profile_is_refused(profile, text, message):
    with pytest.raises(InputError, match=f"profile.toml.*{message}"):
        load_profile(profile(text))


def test_slurms_ways_to_write_a_time():
    times = {"90": 90, "90:30": 91, "4:00:00": 240, "2-12": 3600, "1-0:30": 1470, "1-1:01:00": 1501}
    assert {text: Profile(time=text).time for text in times} == times


@pytest.mark.parametrize(
    ("visible", "tasks", "expected"),
    [
        ("0,1,2,3", "4,5,6,7", [1]),
        ("0,1,2,3", "0,1", [2, 3]),
        ("0,1,2,3", "3", None),
        ("1", "0,1,2,3", None),
    ],
)
def test_tasks_share_out_a_nodes_gpus(monkeypatch, visible, tasks, expected):
    environment = {
        "CUDA_VISIBLE_DEVICES": visible,
        "SLURM_GTIDS": tasks,
        "SLURM_LOCALID": "1",
        "SLURM_GPUS_ON_NODE": "4",
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert own_gpus() == expected


def test_several_recordings_are_submitted_as_one_fit(tmp_path, cable, profile):
    second, run = tmp_path / "drug.nc", RunDirectory(tmp_path / "run")
    second.write_bytes(cable.path.read_bytes())
    flags = "--out", run.path, "--cluster", profile(), "--separate", "k"
    slurm = write_commands(tmp_path / "bin", **SLURM_STAND_INS)
    hpcfit("submit", cable.path, second, *flags, "--model", "aliev-panfilov", env=slurm)
    job = load_job(run.job, {})
    assert [x.recording.path for x in job.each_recording().values()] == [
        str(path) for path in (cable.path, second)
    ]
    assert job.model.separate == ("k",)
