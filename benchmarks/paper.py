"""Runs the paper's experiments from their files in jobs/, and prints a line of figures for each."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from experiments import (
    HEART_SPACING,
    Experiment,
    correlation,
    film_a_culture,
    heart,
    read,
    rotations_in_phase,
    show,
)
from scipy.spatial import KDTree

from hpcfit.analysis.phase import phase_movie, rotation_period, singularity_tracks

Figures = dict[str, Any]


def fit_and_forecast(name: str, folder: Path, seed: int, ahead: int) -> tuple[Figures, Any, Any]:
    experiment = Experiment(name, folder, {"seed": seed})
    truth, figures = experiment.simulate(ahead), experiment.fit()
    if figures["verdict"] == "failed":
        return figures | {"explained": experiment.summary.get("explained")}, None, truth
    forecast = experiment.forecast(ahead)
    figures["state MSE"] = np.mean((forecast[0] - truth[0]) ** 2)
    figures[f"mean error, {ahead} frames on"] = np.abs(forecast[-1] - truth[-1]).mean()
    return figures, forecast, truth


def plain(name: str, ahead: int) -> Any:
    return lambda folder, seed: fit_and_forecast(name, folder, seed, ahead)[0]


def meander(folder: Path, seed: int) -> Figures:
    figures, *movies = fit_and_forecast("meander", folder, seed, 160)
    if figures["verdict"] == "failed":
        return figures
    tracks = [singularity_tracks(phase_movie(v, 2), 20)[0] for v in movies]
    ours, true = (dict(zip(track.frames, track.cells, strict=True)) for track in tracks)
    gaps = [np.linalg.norm(ours[frame] - true[frame]) for frame in ours.keys() & true.keys()]
    rotations = len(gaps) / rotation_period(movies[1])
    return figures | {"rotations tracked": rotations, "furthest core, cells": max(gaps)}


def heart_foci(folder: Path, seed: int) -> Figures:
    """A seed above 0 puts the foci anywhere on the left side of the septum and on the free wall."""
    experiment = heart("heart-foci", folder, {"seed": seed})
    stimuli = [stimulus.model_dump(exclude_none=True) for stimulus in experiment.simulated.stimulus]
    rng = np.random.default_rng(seed)
    for stimulus, side in zip(stimuli, (0, np.pi), strict=True) if seed else ():
        angle, z = side + rng.uniform(-0.6, 0.6), rng.uniform(-45, -8)
        radius = 21.5 * np.sqrt(1 - (z / 58) ** 2)
        stimulus["centre"] = [radius * np.cos(angle), radius * np.sin(angle), z]
    experiment.settings["simulate.stimulus"] = stimuli
    experiment.simulate()
    figures = experiment.fit()
    sites = [[site[axis] for axis in "xyz"] for site in experiment.summary["sites"]]
    septal, free_wall = (
        KDTree(sites).query([stimulus["centre"] for stimulus in stimuli])[0] / HEART_SPACING
    )
    return figures | {
        "sites": len(sites),
        "off, spacings": {"septal": septal, "free wall": free_wall},
    }


def heart_scroll(folder: Path, seed: int) -> Figures:
    experiment = heart("heart-scroll", folder, {"seed": seed})
    truth, figures = experiment.simulate(40), experiment.fit()
    forecast, position = experiment.forecast(40), read(experiment.recording, "position")
    face = read(experiment.recording, "surface")
    septum = (position[:, 0] > 0) & (KDTree(position[face == 2]).query(position)[0] > 12)
    regions = {"epicardium": face == 2, "endocardium": (face == 3) & ~septum, "septum": septum}
    figures["RMS error"] = {
        n: np.sqrt(np.mean((forecast - truth)[0, x] ** 2)) for n, x in regions.items()
    }
    # A wave that turned the other way would run through its phases backwards at every particle.
    ours, true = (np.fft.rfft(v - v.mean(0), axis=0) for v in (forecast, truth))
    peak = np.abs(true).sum(1).argmax()
    alike, mirrored = (abs(np.vdot(x, true[peak])) for x in (ours[peak], ours[peak].conj()))
    return figures | {
        "right sense": bool(alike > 2 * mirrored),
        "correlation, 40 frames on": correlation(forecast[-1], truth[-1]),
    }


def cross_model(folder: Path, seed: int) -> Figures:
    figures, forecast, truth = fit_and_forecast("cross-model", folder, seed, 80)
    if figures["verdict"] == "failed":
        return figures
    return figures | {"correlation": {t: correlation(forecast[t], truth[t]) for t in (40, 80)}}


def culture(folder: Path, seed: int) -> Figures:
    experiment = Experiment("culture", folder, {"seed": seed})
    truth, period = film_a_culture(folder, seed)
    figures = experiment.fit(folder / "culture.tif")
    lasted = rotations_in_phase(experiment.forecast(round(12 * period)), truth, period)
    return figures | {"model": experiment.summary["model"], "rotations in phase, of 12": lasted}


EXPERIMENTS = {
    "focal": plain("focal", 20),
    "spiral": plain("spiral", 300),
    "meander": meander,
    "sparse": plain("sparse", 300),
    "scroll": plain("scroll", 1000),
    "heart-foci": heart_foci,
    "heart-scroll": heart_scroll,
    "cross-model": cross_model,
    "culture": culture,
    "single-horizon": plain("single-horizon", 60),
    "rolling-horizons": plain("rolling-horizons", 60),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where recordings and runs are kept")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for name in args.only:
        show(name, EXPERIMENTS[name](args.folder.absolute() / name, args.seed))


if __name__ == "__main__":
    main()
