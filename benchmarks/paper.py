"""Runs the paper's experiments from their files in jobs/, and prints a line of figures for each.

Sheets and bulks are recorded from an independent solver. None runs on a heart's particles.
"""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from experiments import (
    HEART_SPACING,
    JOBS,
    Experiment,
    correlation,
    film_a_culture,
    heart,
    read,
    rotations_in_phase,
    show,
)
from independent_cases import CASES
from scipy.spatial import KDTree

from hpcfit.analysis.phase import phase_movie, rotation_period, singularity_tracks
from hpcfit.inference.stages.adam_schedule import PRESETS
from hpcfit.service.jobs.job_files import load_job

Figures = dict[str, Any]
HEART_CYCLE = 19  # frames
# For each experiment: the job with the paper's method, the one whose truth that job guesses, and
# what the paper changes.
BY_ADAM = {
    "focal": ("paper-2d", "spiral", {}),
    "spiral": ("paper-2d", "spiral", {}),
    "meander": ("paper-2d", "spiral", {}),
    "sparse": ("paper-2d", "spiral", {"adam.loss.smoothness": 0.01}),
    "scroll": ("paper-3d", "scroll", {}),
    "heart-foci": ("paper-heart", "heart-scroll", {"recording.frames": "1:31"}),
    "heart-scroll": ("paper-heart", "heart-scroll", {"recording.frames": "-30:"}),
    "cross-model": ("paper-2d", None, {"learned.prior": True, "fit.ladder": False}),
}


@dataclass(frozen=True)
class Trial:
    """`adam` is the share of the paper's epochs, or 0 for the default method."""

    name: str
    folder: Path
    seed: int
    adam: float

    @property
    def method(self) -> dict[str, Any]:
        """Its guess is as far off in every parameter as that job's own."""
        if not self.adam:
            return {}
        name, guessed, changes = BY_ADAM[self.name]
        job = load_job(JOBS / f"{name}.toml", changes)
        horizons = [
            block.model_dump() | {"epochs": math.ceil(self.adam * block.epochs)}
            for block in job.adam.horizons or PRESETS[job.adam.preset]
        ]
        adam = job.adam.model_dump(exclude={"preset"}) | {"horizons": horizons}
        ours, theirs = _truth(self.name), _truth(guessed) if guessed else {}
        guess = {n: job.model.guess[n] * ours[n] / value for n, value in theirs.items()}
        others = {key: x for key, x in changes.items() if not key.startswith("adam.")}
        return {"fit.method": "adam", "adam": adam, "model.guess": guess} | others


def _truth(name: str) -> dict[str, float]:
    return load_job(JOBS / f"{name}.toml", {}).simulate.parameters


def fit_and_forecast(trial: Trial) -> tuple[Figures, Any, Any]:
    experiment = Experiment(trial.name, trial.folder, {"seed": trial.seed})
    if case := CASES.get({"cross-model": "mitchell"}.get(trial.name, trial.name)):
        truth = case.write(trial.folder, np.random.default_rng(trial.seed))
        experiment.recording = trial.folder / "recording.npy"
        experiment.settings |= {"recording.dx": case.dx, "recording.dt": case.dt}
    else:
        truth = experiment.simulate(60)
    experiment.settings |= trial.method
    figures, ahead = experiment.fit(), len(truth) - 1
    if figures["verdict"] == "failed":
        return figures | {"explained": experiment.summary.get("explained")}, None, truth
    forecast = experiment.forecast(ahead)
    figures["state MSE"] = np.mean((forecast[0] - truth[0]) ** 2)
    figures[f"mean error, {ahead} frames on"] = np.abs(forecast[-1] - truth[-1]).mean()
    return figures, forecast, truth


def plain(trial: Trial) -> Figures:
    return fit_and_forecast(trial)[0]


def meander(trial: Trial) -> Figures:
    figures, *movies = fit_and_forecast(trial)
    if figures["verdict"] == "failed":
        return figures
    tracks = [singularity_tracks(phase_movie(v, 2), 20)[0] for v in movies]
    ours, true = (dict(zip(track.frames, track.cells, strict=True)) for track in tracks)
    gaps = [np.linalg.norm(ours[frame] - true[frame]) for frame in ours.keys() & true.keys()]
    rotations = len(gaps) / rotation_period(movies[1])
    return figures | {"rotations tracked": rotations, "furthest core, cells": max(gaps)}


def heart_foci(trial: Trial) -> Figures:
    """A seed above 0 puts the foci anywhere on the left side of the septum and on the free wall."""
    seed, experiment = trial.seed, heart(trial.name, trial.folder, {"seed": trial.seed})
    stimuli = [stimulus.model_dump(exclude_none=True) for stimulus in experiment.simulated.stimulus]
    rng = np.random.default_rng(seed)
    for stimulus, side in zip(stimuli, (0, np.pi), strict=True) if seed else ():
        angle, z = side + rng.uniform(-0.6, 0.6), rng.uniform(-45, -8)
        radius = 21.5 * np.sqrt(1 - (z / 58) ** 2)
        stimulus["centre"] = [radius * np.cos(angle), radius * np.sin(angle), z]
    experiment.settings["simulate.stimulus"] = stimuli
    experiment.simulate()
    experiment.settings |= trial.method
    figures = experiment.fit()
    found = experiment.summary.get("sites", [])
    if not (sites := [[site[axis] for axis in "xyz"] for site in found]):
        return figures | {"sites": 0}
    septal, free_wall = (
        KDTree(sites).query([stimulus["centre"] for stimulus in stimuli])[0] / HEART_SPACING
    )
    return figures | {
        "sites": len(sites),
        "off, spacings": {"septal": septal, "free wall": free_wall},
    }


def heart_scroll(trial: Trial) -> Figures:
    experiment = heart(trial.name, trial.folder, {"seed": trial.seed})
    truth = experiment.simulate(40)
    experiment.settings |= trial.method
    if (figures := experiment.fit())["verdict"] == "failed":
        return figures | {"explained": experiment.summary.get("explained")}
    forecast, position = experiment.forecast(40), read(experiment.recording, "position")
    face = read(experiment.recording, "surface")
    septum = (position[:, 0] > 0) & (KDTree(position[face == 2]).query(position)[0] > 12)
    regions = {"epicardium": face == 2, "endocardium": (face == 3) & ~septum, "septum": septum}
    fitted, whole = read(experiment.run / "result.nc"), read(experiment.folder / "truth.nc")
    errors = fitted[-HEART_CYCLE:] - whole[: experiment.simulated.frames][-HEART_CYCLE:]
    maps = {"RMS error, last cycle": errors, "last frame": errors[-1]}
    if not trial.adam:
        maps["uncertainty"] = read(experiment.run / "result.nc", "uncertainty_map")
    for name, values in maps.items():
        figures[name] = {n: np.sqrt(np.mean(values[..., x] ** 2)) for n, x in regions.items()}
    # A wave that turned the other way would run through its phases backwards at every particle.
    ours, true = (np.fft.rfft(v - v.mean(0), axis=0) for v in (forecast, truth))
    peak = np.abs(true).sum(1).argmax()
    alike, mirrored = (abs(np.vdot(x, true[peak])) for x in (ours[peak], ours[peak].conj()))
    return figures | {
        "right sense": bool(alike > 2 * mirrored),
        "correlation, 40 frames on": correlation(forecast[-1], truth[-1]),
    }


def cross_model(trial: Trial) -> Figures:
    figures, forecast, truth = fit_and_forecast(trial)
    if figures["verdict"] == "failed":
        return figures
    return figures | {"correlation": {t: correlation(forecast[t], truth[t]) for t in (40, 80)}}


def culture(trial: Trial) -> Figures:
    folder, seed = trial.folder, trial.seed
    experiment = Experiment("culture", folder, {"seed": seed})
    truth, period = film_a_culture(folder, seed)
    figures = experiment.fit(folder / "culture.tif")
    lasted = rotations_in_phase(experiment.forecast(round(12 * period)), truth, period)
    return figures | {"model": experiment.summary["model"], "rotations in phase, of 12": lasted}


EXPERIMENTS = {
    "focal": plain,
    "spiral": plain,
    "meander": meander,
    "sparse": plain,
    "scroll": plain,
    "heart-foci": heart_foci,
    "heart-scroll": heart_scroll,
    "cross-model": cross_model,
    "culture": culture,
    "single-horizon": plain,
    "rolling-horizons": plain,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where recordings and runs are kept")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--adam", type=float, default=0, metavar="SHARE", help="of the epochs of the paper's method"
    )
    args = parser.parse_args()
    offered = BY_ADAM if args.adam else EXPERIMENTS
    if others := [name for name in args.only or () if name not in offered]:
        parser.error(f"--adam cannot run {', '.join(others)}; it runs {', '.join(BY_ADAM)}")
    for name in args.only or offered:
        trial = Trial(name, args.folder.absolute() / name, args.seed, args.adam)
        show(name, EXPERIMENTS[name](trial))


if __name__ == "__main__":
    main()
