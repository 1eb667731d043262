"""Whatever release 7738b1a documented still works. These lists may grow, but not shrink."""

import json
import logging
import shlex
import tomllib
from pathlib import Path

import matplotlib.image
import netCDF4
import numpy as np
import pytest
import tomli_w
from support.stored_runs import JOB_NUMBER, read_variable

import hpcfit

SWITCH, CHOICE = [True, False], ["auto", True, False]
MODELS = ["aliev-panfilov", "mitchell-schaeffer", "fenton-karma", "bueno-orovio"]
PULSE = {"amplitude": 3, "duration": 0.4}
STIMULI = [
    [PULSE],
    [PULSE | {"start": 5, "period": 40, "centre": [0.5, 0.2], "radius": 0.5}],
    [PULSE | {"period": 40, "count": 3, "box": [[0, 1], [0, 2]]}, PULSE],
]
JOB_KEYS = {
    "format_version": [1],
    "defaults": [1, 2, 3, 4, 5, 6, 7],
    "seed": [0, 3],
    "recording.path": ["sheet.nc"],
    "recording.var": ["v"],
    "recording.dx": [0.2],
    "recording.dt": [1],
    "recording.frames": [":", "2:8", ":6", "::2"],
    "recording.crop": ["0:4,1:"],
    "recording.channel": [0, "0"],
    "recording.position": [0],
    "recording.interleaved": [1],
    "recording.colour_map": ["auto", "none", "jet"],
    "recording.odd_frames": SWITCH,
    "recording.time_axis": [0],
    "recording.condition": CHOICE,
    "recording.polarity": ["auto", "up", "down"],
    "recording.drift": SWITCH,
    "recording.signal": ["auto", "motion", "voltage", "calcium"],
    "recording.scale": ["pixel", "global"],
    "recording.bin": [2],
    "recording.smooth": [1.5],
    "recording.dead_pixels": SWITCH,
    "recording.find_mask": SWITCH,
    "recording.blur": [1.0],
    "model.name": ["auto", *MODELS],
    "model.guess": [{"D": 0.001, "k": 8}],
    "model.fix": [{"a": 0.1}],
    "model.free": [["b"]],
    "model.bounds": [{"k": [2, 20]}],
    "tissue.stencil": ["auto", 5, 9],
    "tissue.ring": SWITCH,
    "tissue.mask": ["mask.png"],
    "tissue.particles": ["particles.nc"],
    "tissue.extent": [[[-1, 2], [-1, 2]]],
    "tissue.anisotropic": CHOICE,
    "tissue.enlarge": CHOICE,
    "tissue.refine": [2],
    "tissue.fields": ["auto", ["D", "k"]],
    "tissue.field_width": [0.1],
    "sources.pacing": CHOICE,
    "sources.foci": ["auto", 0, 8],
    "stimulus": STIMULI,
    "solver.name": ["auto", "fused", "rk4", "tsit5"],
    "solver.steps": [14],
    "solver.tolerance": [1e-4],
    "fit.method": ["synchronise", "adam"],
    "fit.rim": [0, 3],
    "fit.refine": CHOICE,
    "fit.refine_iterations": [60],
    "fit.loss": ["auto", "squares", "huber"],
    "fit.hold_back": [0, 2],
    "fit.ladder": SWITCH,
    "fit.start_from": ["../runs/plain"],
    "fit.standard_errors": CHOICE,
    "learned.prior": SWITCH,
    "learned.reproject": [0, 3],
    "learned.perceptual": [0, 2],
    "learned.prior_weights": ["prior.npz"],
    "learned.encoder_weights": ["encoder.npz"],
    "adam.preset": ["paper-2d", "paper-3d", "paper-culture"],
    "adam.horizons": [
        [{"length": 10, "epochs": 600}],
        [{"length": 10, "epochs": 600, "count": 3, "stride": 0}],
    ],
    "adam.passes": [2],
    "adam.rate": [1e-3],
    "adam.final_rate": [1e-5],
    "adam.decay": ["constant", "linear", "exponential"],
    "adam.decay_over": ["horizon", "schedule"],
    "adam.voltage_start": ["observed", "interpolated", "perlin"],
    "adam.hidden_start": ["scaled", "added", "zero", "one", "noise"],
    "adam.start_noise": [0.1],
    "adam.loss": [{"observation": 1, "range": 1, "smoothness": 0.1, "phase": 0.1}],
    "ensemble.members": [1, 100_000],
    "ensemble.starts": ["starts.csv"],
    "ensemble.drop": SWITCH,
    "devices.count": [4],
    "devices.groups": [2],
    "devices.split": [[2, 2]],
    "devices.halo": [4],
    "devices.memory_gb": [16],
    "checkpoint.seconds": [45],
    "simulate.shape": [[], [64], [128, 128], [8, 32, 32]],
    "simulate.dx": [0.03],
    "simulate.dt": [1.75],
    "simulate.frames": [60],
    "simulate.model": MODELS,
    "simulate.parameters": [{"D": 0.001, "D_ani": 0.002, "fibre_angle": -30}],
    "simulate.stimulus": STIMULI,
    "simulate.start": ["spiral", "rest", "focal", "pulse", "multi-spiral", "scroll"],
    "simulate.rotors": [4],
    "simulate.spin_up": [100],
    "simulate.observe": ["all", "electrodes", "surfaces", "epicardium"],
    "simulate.electrode_spacing": [4],
    "simulate.noise": [0.1],
    "simulate.hidden": SWITCH,
    "train.network": ["prior", "encoder"],
    "train.steps": [5000],
    "train.batch": [16],
    "train.rate": [0.002],
    "train.width": [16],
    "train.depth": [3],
    "train.simulations": [96],
    "study.recordings": ["she*.nc", ["sheet.nc", "ring.nc"]],
    "study.seeds": [[0, 1, 2]],
    "study.throttle": [8],
    "study.sweep": [{"model.name": MODELS[:2]}],
}
REQUIRED_IN_TABLE = {
    "simulate": dict(shape=[16, 16], dx=0.03, dt=1, frames=4),
    "train": dict(network="prior", steps=1, batch=8, rate=0.1, width=8, depth=1, simulations=1),
}
HEART = {"recording.path": "heart.nc", "tissue.particles": "particles.nc"}
CAMERA = {"recording.path": "camera.npy", "recording.dx": 0.05, "recording.dt": 1}
LONG = {"recording.path": "long.npy", "recording.dx": 0.03, "recording.dt": 1.75}
CONTEXTS = {  # for the keys that mean nothing on a plain sheet
    "tissue.ring": {"recording.path": "ring.nc"},
    "tissue.particles": HEART,
    "tissue.extent": {"recording.path": "points.csv", "recording.dx": 0.1},
    "sources.foci": HEART,
    "sources.pacing": CAMERA,
    "recording.time_axis": CAMERA,
    "learned.reproject": LONG | {"learned.prior": True, "fit.method": "adam"},
    "simulate.observe": {"simulate.shape": [8, 16, 16]},
    "fit.method": LONG,
    **{key: LONG for key in JOB_KEYS if key.startswith("adam.")},
}

PROFILE = {
    "format_version": 1,
    "partition": "long",
    "account": "cardio",
    "qos": "normal",
    "nodes": 2,
    "gpus": 2,
    "gpu_type": "a100",
    "cpus": 8,
    "memory": "64G",
    "warning": 60,
    "max_stalls": 3,
    "setup": ["module load cuda"],
    "sbatch": {"constraint": "a100", "exclusive": True},
}
CONTAINER = {"image": "hpcfit.sif", "binds": ["."], "options": ["--quiet"], "python": "/opt/python"}

EXAMPLES = """
    cluster-cpu cluster-gpu cross-model culture fit.sbatch focal heart-foci heart-scroll meander
    paced-cable paper-2d paper-3d paper-culture rolling-horizons scroll single-horizon sparse spiral
    study train-encoder train-encoder-gpu train-prior train-prior-gpu
"""
SUMMARY_KEYS = """
    format_version state resumable failure model parameters verdict standard_errors correlations
    units forecast waves loss explained warnings members minima members_agree stencil
    steps_per_frame rim free_from conditioning restarts seconds checkpoints checkpoint_seconds
"""
RESULT_VARIABLES = """
    v r v_last r_last parameters loss_history parameter_history stage_history member_start
    member_parameters member_loss member_status member_rank member_minimum
"""
RUN_FILES = (
    "report.html summary.json result.nc fit.png history.json job.toml provenance.json fit.log"
)

READING_FLAGS = "--dx 0.03 --dt 1.75 --var v --frames 2:58 --time-axis -1"
FITTING_FLAGS = (
    f"{READING_FLAGS} --model aliev-panfilov --guess D=0.001,k=8 --fix a=0.1 --free b "
    "--members 4 --devices 1 --seed 3 --set tissue.ring=true"
)
FLAGGED_JOB = {
    "seed": 3,
    "recording": dict(dx=0.03, dt=1.75, var="v", frames="2:58", time_axis=-1),
    "model": dict(name="aliev-panfilov", guess=dict(D=0.001, k=8), fix=dict(a=0.1), free=["b"]),
    "ensemble": dict(members=4),
    "devices": dict(count=1),
    "tissue": dict(ring=True),
}


@pytest.fixture
def inputs(stored, monkeypatch):
    """Works in a folder of small inputs, beside a finished run."""
    folder = stored("inputs", "runs/plain")
    monkeypatch.chdir(folder)
    np.savez("movie.npz", v=read_variable("ring.nc", "v").T, other=np.zeros((8, 8)))
    matplotlib.image.imsave("mask.png", np.pad(np.ones((28, 28)), 2), cmap="gray")
    Path("starts.csv").write_text("D,k,a\n0.001,8,0.1\n0.002,6,\n")
    np.save("long.npy", np.tile(read_variable("sheet.nc", "v"), (12, 1, 1)))
    sheet = read_variable("sheet.nc", "v")[:, ::4, ::4]
    rows = (f"{1.75 * t},{0.12 * x},{0.12 * y},{v}" for (t, y, x), v in np.ndenumerate(sheet))
    Path("points.csv").write_text("\n".join(["time,x,y,v", *rows]))
    return folder


@pytest.fixture
def shell(command, inputs):
    return lambda line, **expected: command(*shlex.split(line), **expected)


def write_job(settings):
    content = {}
    for key, value in settings.items():
        table, _, name = key.rpartition(".")
        place = (
            content.setdefault(table, dict(REQUIRED_IN_TABLE.get(table, {}))) if table else content
        )
        place[name] = value
    Path("job.toml").write_text(tomli_w.dumps(content))


def assert_job_holds(run, expected):
    job = tomllib.loads(Path(run, "job.toml").read_text())
    for name, value in expected.items():
        found = {key: job[name][key] for key in value} if isinstance(value, dict) else job[name]
        assert found == value


@pytest.mark.parametrize("key", JOB_KEYS)
def test_a_job_key_takes_its_values(shell, key):
    """A submission's dry run checks the job against its input, and compiles nothing."""
    context = {"recording.path": "sheet.nc"} | CONTEXTS.get(key, {})
    for value in JOB_KEYS[key]:
        write_job(context | {key: value})
        assert "would start" in shell("submit job.toml --out run --dry-run")
    # Acceptance would mean nothing if unknown keys were ignored.
    write_job(context | {f"{key}_misspelt": JOB_KEYS[key][0]})
    assert "_misspelt" in shell("submit job.toml --out run --dry-run", status=2)


@pytest.mark.parametrize(
    ("solver", "context"), [("rk4", {}), ("tsit5", {}), ("fused", {}), ("strang", HEART)]
)
def test_a_solver_is_chosen_by_name(shell, solver, context):
    write_job({"recording.path": "ring.nc", "solver.name": solver, "devices.count": 1} | context)
    assert f"solver: {solver}" in shell("fit job.toml --out run --dry-run")


def test_the_flags_of_submit_fill_in_the_job(shell):
    shell(f"submit movie.npz --out run --cluster cluster.toml {FITTING_FLAGS}")
    assert_job_holds("run", FLAGGED_JOB)
    assert JOB_NUMBER in shell("status run")


def test_the_flags_of_fit_are_taken_by_a_dry_run(shell):
    processes = "--processes 1 --process-id 0 --coordinator 127.0.0.1:5000"
    printed = shell(f"fit movie.npz --out run {FITTING_FLAGS} {processes} --dry-run")
    for expected in ("56 frames", "members: 4", "(members) x 1 (domain", "memory"):
        assert expected in printed
    assert not Path("run").exists()


def test_the_keywords_of_fit_give_the_documented_run(inputs, caplog):
    truth = dict(D=0.0011, k=8, a=0.1)
    reading = FLAGGED_JOB["recording"]
    model = dict(guess=dict(D=0.0012, k=7.5), fix=dict(a=0.1, eps0=0.02, mu1=0.16, mu2=0.15))
    model |= dict(free=["b"])
    with caplog.at_level(logging.INFO, "hpcfit"):
        result = hpcfit.fit(
            "movie.npz",
            "run",
            **reading,
            **model,
            model="aliev-panfilov",
            members=1,
            devices=1,
            seed=3,
            settings={"tissue.ring": True},
        )
    assert any(record.levelno == logging.INFO for record in caplog.records)
    assert_job_holds("run", FLAGGED_JOB | {"model": model, "ensemble": dict(members=1)})
    assert isinstance(result, hpcfit.Result)
    assert result.model == "aliev-panfilov"
    assert {name: result.parameters[name] for name in truth} == pytest.approx(truth, rel=0.01)
    assert "b" in result.parameters
    assert hpcfit.load("run").parameters == result.parameters
    assert result.read("r").shape == (56, 64)

    assert {*RUN_FILES.split(), "checkpoints"} <= {path.name for path in Path("run").iterdir()}
    assert set(SUMMARY_KEYS.split()) <= json.loads(Path("run/summary.json").read_text()).keys()
    with netCDF4.Dataset("run/result.nc") as file:
        assert set(RESULT_VARIABLES.split()) <= file.variables.keys()
        assert {"domain", "analysis"} <= file.groups.keys()


def test_simulate_writes_a_recording(shell):
    write_job({"simulate.start": "pulse"})  # the only one that the seed does not move
    clean = read_variable(hpcfit.simulate("job.toml", "clean.nc"), "v")
    assert clean.shape == (4, 16, 16)
    shell("simulate job.toml --out noisy.nc --seed 1 --set simulate.noise=0.1")
    noisy = read_variable("noisy.nc", "v")
    assert np.std(noisy - clean) == pytest.approx(0.1, rel=0.2)
    hpcfit.simulate("job.toml", "same.nc", settings={"seed": 1, "simulate.noise": 0.1})
    np.testing.assert_array_equal(read_variable("same.nc", "v"), noisy)


def test_forecast_keeps_every_kth_frame(shell):
    shell("forecast ../runs/plain --frames 6 --out all.nc")
    shell("forecast ../runs/plain --frames 6 --every 3 --out some.nc")
    hpcfit.forecast("../runs/plain", "same.nc", frames=6, every=3)
    for name in ("some.nc", "same.nc"):
        np.testing.assert_allclose(
            read_variable(name, "v"), read_variable("all.nc", "v")[2::3], atol=1e-5
        )


def test_inspect_prints_and_draws(shell):
    assert "185 frames" in shell("inspect camera.npy --dx 0.2 --dt 1")
    assert Path("camera-inspected.png").is_file()
    assert "56 frames" in shell(f"inspect movie.npz --out movie.png {READING_FLAGS} --set seed=1")
    assert Path("movie.png").read_bytes().startswith(b"\x89PNG")


def test_analyse_measures_a_recording(shell):
    shell(f"analyse movie.npz --out measures.nc {READING_FLAGS} --set seed=1")
    assert np.nanmedian(read_variable("measures.nc", "apd50")) == pytest.approx(16.6, rel=0.1)


def test_export_writes_a_time_series(shell):
    shell("export ../runs/plain --out run.pvd --every 20")
    assert Path("run.pvd").read_text().count("<DataSet") == 3


def test_particles_fill_the_built_in_heart(shell):
    shell("particles biventricle --spacing 6 --out filled.nc --relax 2 --helix -60 60")
    count = len(read_variable("filled.nc", "volume"))
    assert count >= 50
    for name in ("position", "transmural", "fibre", "surface"):
        assert len(read_variable("filled.nc", name)) == count
    assert Path("filled.nc.png").is_file()
    shell("export filled.nc --out filled.pvd")
    assert "<DataSet" in Path("filled.pvd").read_text()


def test_particles_take_their_surfaces_from_labels(shell):
    """The mesh is a slab whose top is labelled 2, its bottom 3, and its sides 1."""
    corners = [f"{x} {y} {z}" for z in (0, 4) for y in (0, 8) for x in (0, 8)]
    faces = ["0 2 3 1", "4 5 7 6", "0 1 5 4", "2 6 7 3", "0 4 6 2", "1 3 7 5"]
    lines = ["# vtk DataFile Version 3.0", "slab", "ASCII", "DATASET POLYDATA", "POINTS 8 float"]
    lines += [*corners, "POLYGONS 6 30", *(f"4 {face}" for face in faces), "CELL_DATA 6"]
    lines += ["SCALARS class int", "LOOKUP_TABLE default", "3 2 1 1 1 1", ""]
    Path("slab.vtk").write_text("\n".join(lines))
    shell("particles slab.vtk --spacing 1 --out slab.nc --labels class --epi 2 --endo 3")
    height = read_variable("slab.nc", "position")[:, 2]
    surface = read_variable("slab.nc", "surface")
    assert height[surface == 3].mean() < 1.5
    assert height[surface == 2].mean() > 2.5


@pytest.mark.parametrize("network", ["prior", "encoder"])
def test_train_submits_either_recipe(shell, network):
    shell(f"train {network} --out small --cluster cluster.toml --seed 1 --set train.steps=10")
    assert_job_holds("small", {"seed": 1, "train": dict(network=network, steps=10)})
    shell(f"train {network} --gpu-sized --out large --cluster cluster.toml")
    assert_job_holds(
        "large", {"train": tomllib.loads(shell(f"example train-{network}-gpu"))["train"]}
    )


def test_every_example_is_listed_and_printed(command):
    listed = {line.split()[0] for line in command("example").splitlines()}
    assert set(EXAMPLES.split()) <= listed
    for name in EXAMPLES.split():
        assert command("example", name).startswith("#")


def test_logs_are_followed_to_the_end(shell):
    assert "Finished." in shell("logs ../runs/plain --follow")


def test_resume_takes_a_new_profile(shell):
    shell("submit plain.toml --out run --cluster cluster.toml")
    Path("other.toml").write_text('partition = "short"')
    shell("resume run --cluster other.toml")
    assert "--partition=short" in Path(f"run/slurm/{JOB_NUMBER}_submission.sh").read_text()


def test_the_steps_of_a_batch_script_run(shell, monkeypatch):
    """These are the forms in which copies of jobs/fit.sbatch call them."""
    monkeypatch.setenv("SLURM_JOB_ID", JOB_NUMBER)
    shell("slurm enter -- run")
    assert "no progress" in shell("slurm enter run --max-stalls 1", status=1)
    shell("slurm leave -- run 99", status=99)
    monkeypatch.delenv("SLURM_JOB_ID")
    assert "aliev-panfilov" in shell("fit --out=../runs/plain -- plain.toml")


@pytest.mark.parametrize(
    ("runtime", "tasks", "time"),
    [
        ("apptainer", "per-node", 240),
        ("singularity", "per-gpu", "4:00:00"),
        ("charliecloud", "per-node", "0-4"),
        ("pyxis", "per-gpu", "240:00"),
    ],
)
def test_a_profile_takes_every_key(shell, runtime, tasks, time):
    profile = PROFILE | {"tasks": tasks, "time": time}
    profile["container"] = CONTAINER | {"runtime": runtime}
    Path("profile.toml").write_text(tomli_w.dumps(profile))
    Path("hpcfit.sif").touch()
    script = shell("submit ring.nc --out run --cluster profile.toml --dry-run")
    options = "partition=long account=cardio qos=normal nodes=2 gres=gpu:a100:2 mem=64G time=240"
    for option in [*options.split(), "constraint=a100", "exclusive", "signal=USR2@60"]:
        assert f"--{option}" in script
    for expected in ("module load cuda", "--max-stalls 3", "hpcfit.sif", "--quiet", "/opt/python"):
        assert expected in script


def test_bad_input_is_an_input_error(shell):
    assert "absent.nc" in shell("fit absent.nc --out run", status=2)
    with pytest.raises(hpcfit.InputError, match="absent"):
        hpcfit.fit("absent.nc", "run")


def test_the_public_names_are_there():
    names = {"fit", "simulate", "forecast", "load", "Result", "InputError", "FitError"}
    assert names <= set(hpcfit.__all__)
    assert all(callable(getattr(hpcfit, name)) for name in names)
