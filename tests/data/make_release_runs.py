"""Made release-7738b1a.zip: small runs of that release, and the values that it gave for them.

It runs only against commit 7738b1a, whose internals it uses to stop runs at chosen stages. The zip
stands for what users have on disk, so it is never regenerated; this script is its record.

    PYTHONPATH=tests python tests/data/make_release_runs.py
"""

import contextlib
import json
import os
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import tomli_w
from support import reference
from support.cases import GUESS, TRUTH, write_netcdf
from support.clouds import block, save
from support.stored_runs import (
    ARCHIVE,
    FORECAST,
    STORED_PYTHON,
    STORED_ROOT,
    read_variable,
    relocate,
    write_slurm_stand_ins,
)

import hpcfit
from hpcfit.cluster import submission
from hpcfit.cluster.gather import gather_study
from hpcfit.cluster.profile import load_profile
from hpcfit.errors import Stopped
from hpcfit.runs import checkpoints
from hpcfit.runs.job_files import load_job, with_overrides
from hpcfit.runs.starting import start

HEART_TRUTH = dict(D=0.5, D_ani=0.8, k=8, a=0.08, eps0=0.06, mu1=0.2, mu2=0.3)


def only_free(*names, truth=TRUTH, guess=GUESS):
    """Few free parameters make a brief fit well determined."""
    return {
        "model.guess": {name: guess[name] for name in names},
        "model.fix": {name: value for name, value in truth.items() if name not in names},
    }


def tiny_training(network, steps):
    sizes = dict(batch=2, rate=0.005, width=8, depth=1, simulations=1)
    return {"train": dict(network=network, steps=steps, **sizes)}


BRIEF = {"ensemble.members": 1, "fit.refine_iterations": 4}
RING = {"recording.path": "ring.nc", "tissue.ring": True}
PLAIN = RING | BRIEF | only_free("D", "k", "a")
UNDECIDED = RING | {  # the first model leaves an error, so the second is put on trial
    "ensemble.members": 2,
    "fit.refine": False,
    "fit.standard_errors": False,
}
NETWORKS = only_free("D", "k", "a") | {
    "recording.path": "sheet.nc",
    "solver.steps": 14,
    "recording.frames": ":5",
    "adam.horizons": [{"length": 4, "epochs": 20}],
    "adam.rate": 0.02,
    "learned.prior": True,
    "learned.perceptual": 2,
}
JOBS = {
    "plain": PLAIN | {"fit.refine": True, "fit.refine_iterations": 25},
    "two-models": UNDECIDED | {"recording.path": "noisy-ring.nc", "model.guess": {"D": GUESS["D"]}},
    "failed": UNDECIDED | {"recording.path": "distorted-ring.nc"},
    "mapped": PLAIN | {"recording.path": "slow-ring.nc", "tissue.fields": ["D"]},
    "noisy": PLAIN | {"recording.path": "noisy-ring.nc"},
    "adam": PLAIN
    | {
        "adam.horizons": [{"length": 8, "epochs": 120, "count": 3, "stride": 10}],
        "adam.rate": 0.01,
        "adam.decay": "exponential",
        "solver.steps": 14,
    },
    "camera": BRIEF
    | only_free("D", "k", guess=GUESS | {"D": 0.0025})
    | {"recording.path": "camera.npy", "recording.dx": 0.05, "recording.dt": 1}
    | {"fit.standard_errors": False},
    "heart": BRIEF
    | only_free("D", "k", truth=HEART_TRUTH, guess=dict(D=0.55, k=7.5))
    | {"recording.path": "heart.nc", "tissue.particles": "particles.nc", "sources.foci": 1}
    | {"fit.standard_errors": False},
    "prior": tiny_training("prior", 300),
    "encoder": tiny_training("encoder", 40),
    "shipped-weights": NETWORKS,
    "own-weights": NETWORKS
    | {"learned.prior_weights": "prior.npz", "learned.encoder_weights": "encoder.npz"},
}
STOPS = {  # for each job, the stopped copies: their suffix, stage, and chunks done in that stage
    "plain": [
        ("search", "search aliev-panfilov", 1),  # the starts are drawn, and no step is taken
        ("descent", "search aliev-panfilov", 3),
        ("polish", "polish", 2),
        ("refine", "refine", 3),
        ("errors", "standard errors", 2),
    ],
    "two-models": [("trial", "search mitchell-schaeffer", 2)],
    "mapped": [("maps", "map the parameters", 1)],
    "noisy": [
        ("steady-wave", "fit a steady wave", 3),
        ("rehearsal", "rehearse on simulations", 40),
    ],
    "adam": [("first-horizon", "adam", 1), ("second-horizon", "adam", 5)],
    "camera": [("polish", "polish", 2)],
    "heart": [("polish", "polish", 6)],
    "encoder": [("training", "train", 1)],
}


def write_job(path, settings):
    path.write_text(tomli_w.dumps(with_overrides({}, {"devices.count": 1} | settings, "")))
    return path


def simulate_rings(inputs):
    x = np.arange(64)
    first = np.stack([0.95 * ((x > 12) & (x < 22)), 1.6 * (x < 15)])
    states = reference.movie(first, TRUTH, 0.03, 1.75, 60, spin_up=60, ring=True)
    v = states[:, 0]
    write_netcdf(inputs / "ring.nc", v)
    write_netcdf(inputs / "distorted-ring.nc", v + 0.05 * np.sin(2 * np.pi * v))
    noise = 0.03 * np.random.default_rng(1).standard_normal(v.shape)
    write_netcdf(inputs / "noisy-ring.nc", v + noise)
    diffusion = np.where(np.abs(x - 40) < 8, 0.7, 1) * TRUTH["D"]

    def slowed(v, r, p):
        flux = (diffusion + np.roll(diffusion, -1)) / 2 * (np.roll(v, -1) - v) / 0.03**2
        dv, dr = reference.aliev_panfilov(v, r, p)
        return dv + flux - np.roll(flux, 1), dr

    slow = reference.movie(states[0], TRUTH | {"D": 0}, 0.03, 1.75, 60, 40, kinetics=slowed)
    write_netcdf(inputs / "slow-ring.nc", slow[:, 0])


def simulate_sheet(inputs):
    y, x = np.indices((32, 32)) - 15.5
    phase = np.arctan2(y, x) / (2 * np.pi) % 1
    first = np.stack([0.95 * (phase < 0.15), 1.8 * ((phase > 0.1) & (phase < 0.5))])
    write_netcdf(inputs / "sheet.nc", reference.movie(first, TRUTH, 0.03, 1.75, 8, 10)[:, 0])


def simulate_camera(inputs):
    """A strip that is paced from outside the view, with a dye that dims and bleaches."""
    state, movie = np.zeros((2, 10, 32)), []
    for frame in range(225):
        if frame % 45 == 0:
            state[0, :, :4] = 1
        state = reference.advance(state, TRUTH | {"D": 0.003}, 0.05, 1, 10)
        movie.append(state[0, :, 12:])
    v = np.array(movie[40:])
    counts = 3000 - 400 * v - np.arange(len(v))[:, None, None] / 4
    counts += np.random.default_rng(0).normal(0, 8, v.shape)
    np.save(inputs / "camera.npy", counts.round().astype(np.uint16))


def simulate_heart(inputs):
    save(inputs / "particles.nc", block((12, 8, 4), 1.0, (2, 1, 0), jitter=0.05))
    focus = {"centre": [3.2, 3.4, 1.0], "radius": 2, "amplitude": 3, "duration": 0.4}
    table = {"dt": 1, "frames": 24, "start": "rest", "observe": "epicardium"}
    table |= {"parameters": HEART_TRUTH, "stimulus": [focus]}
    settings = {"tissue.particles": "particles.nc", "simulate": table}
    hpcfit.simulate(write_job(inputs / "simulate-heart.toml", settings), inputs / "heart.nc")


def simulate_inputs(inputs):
    for simulate in simulate_rings, simulate_sheet, simulate_camera, simulate_heart:
        simulate(inputs)


def stop_within(job, run, stage, chunks):
    updates = []

    def is_due():
        return sum(update.stage == stage for update in updates) >= chunks

    with contextlib.suppress(Stopped):
        start(load_job(job, {}), run, updates.append, is_due)
    assert updates[-1].stage == stage and not updates[-1].stage_ended, (run, updates[-1])


def make_runs(root):
    """Returns the values to compare with: those of undisturbed runs."""
    inputs, runs, values = root / "inputs", root / "runs", {}
    for name, settings in JOBS.items():
        job = write_job(inputs / f"{name}.toml", settings)
        if name == "failed":
            with contextlib.suppress(hpcfit.FitError):
                hpcfit.fit(job, runs / name)
            continue
        result = hpcfit.fit(job, runs / name)
        if "train" in settings:
            shutil.copy(runs / name / "weights.npz", inputs / f"{name}.npz")
            values[name] = {"scores": result.summary["scores"]}
        else:
            kept = "model", "parameters", "verdict", "explained", "loss"
            values[name] = {key: result.summary[key] for key in kept}
            ahead = hpcfit.forecast(runs / name, root / "ahead.nc", **FORECAST)
            arrays = {key: read_variable(ahead, key) for key in ("time", "v")}
            np.savez_compressed(root / "reference" / f"{name}-forecast.npz", **arrays)
            ahead.unlink()
        for suffix, stage, chunks in STOPS.get(name, ()):
            stop_within(job, runs / f"{name}-in-{suffix}", stage, chunks)
    return values


def make_submissions(root):
    """A job that waits in the queue, and a study with a finished, a stopped and a waiting run."""
    inputs = root / "inputs"
    (inputs / "cluster.toml").write_text('partition = "long"\ncpus = 1\n')
    profile = load_profile(inputs / "cluster.toml")
    study = write_job(inputs / "study.toml", PLAIN | {"study.seeds": [0, 1, 2]})
    with tempfile.TemporaryDirectory() as folder:
        path = f"{write_slurm_stand_ins(Path(folder))}{os.pathsep}{os.environ['PATH']}"
        with mock.patch.dict(os.environ, PATH=path):
            submission.submit(inputs / "plain.toml", root / "queued", {}, profile)
            submission.submit(study, root / "study", {}, profile)
            finished, stopped, _ = sorted((root / "study" / "runs").iterdir())
            hpcfit.fit(finished / "job.toml", finished)
            stop_within(stopped / "job.toml", stopped, "polish", 2)
            gather_study(root / "study")


def make_portable(root):
    """Orbax notes the folder that it wrote to, in a file that the manifest has a checksum of."""
    replacements = {root: STORED_ROOT, sys.executable: STORED_PYTHON}
    relocate(root, replacements)
    for note in root.rglob("commit_success.txt"):
        note.write_text(note.read_text().replace(str(root), STORED_ROOT))
    for path in root.rglob(checkpoints.MANIFEST):
        manifest = json.loads(path.read_text())
        del manifest["check"]
        manifest["files"] = checkpoints._checksums(path.parent)
        path.write_text(json.dumps(manifest | {"check": checkpoints._check(manifest)}))


def write_archive(root):
    """Pictures and reports are most of a run's size, so only one run keeps its own."""
    with zipfile.ZipFile(ARCHIVE, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
        for path in sorted(root.rglob("*")):
            is_bulky = path.suffix in (".png", ".html") and path.parent.name != "plain"
            if path.is_file() and not is_bulky:
                archive.write(path, path.relative_to(root))


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("platform.node", lambda: "stored-host"),
    ):
        root = Path(folder).resolve()
        for name in ("inputs", "reference"):
            (root / name).mkdir()
        simulate_inputs(root / "inputs")
        (root / "reference" / "values.json").write_text(json.dumps(make_runs(root), indent=1))
        make_submissions(root)
        make_portable(root)
        write_archive(root)


if __name__ == "__main__":
    main()
