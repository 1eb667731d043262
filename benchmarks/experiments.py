"""What the paper's experiments share: a job's recording, its timed fit, and the truth."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter

import hpcfit
from hpcfit.service.jobs.job_files import load_job, to_toml

JOBS = Path(__file__).parents[1] / "jobs"
HEART_SPACING = 2.2


def read(path: Path, name: str = "v") -> np.ndarray:
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file[name][:], np.nan)


def timed(*arguments: object) -> float:
    """Seconds for a whole command, with a cold cache. A fit may fail and still be looked at."""
    with tempfile.TemporaryDirectory() as cache:
        command, began = [sys.executable, "-m", "hpcfit", *map(str, arguments)], time.perf_counter()
        done = subprocess.run(command, env=os.environ | {"HPCFIT_CACHE": cache}, stdout=sys.stderr)
    if done.returncode > 1:
        sys.exit(done.returncode)
    return time.perf_counter() - began


def correlation(a: np.ndarray, b: np.ndarray) -> float:
    both = np.isfinite(a + b)
    return float(np.corrcoef(a[both], b[both])[0, 1])


@dataclass
class Experiment:
    """`settings` change the job, for its simulation and its fit alike."""

    name: str
    folder: Path
    settings: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        self.job = Path(shutil.copy(JOBS / f"{self.name}.toml", self.folder))
        self.recording, self.run = self.folder / f"{self.name}.nc", self.folder / "run"
        self.simulated = load_job(self.job, self.settings).simulate

    def simulate(self, ahead: int = 0) -> np.ndarray:
        """Writes the recording. Returns the whole tissue, from its last frame `ahead` on."""
        hpcfit.simulate(self.job, self.recording, settings=self.settings)
        frames = self.simulated.frames
        whole = {"simulate.observe": "all", "simulate.frames": frames + ahead}
        truth = hpcfit.simulate(self.job, self.folder / "truth.nc", settings=self.settings | whole)
        return read(truth)[frames - 1 :]

    def fit(self, recording: Path | None = None) -> dict[str, Any]:
        """Its time, and each parameter's error in percent."""
        shutil.rmtree(self.run, ignore_errors=True)
        given = self.settings | {"recording.path": str(recording or self.recording)}
        (self.folder / "fit.toml").write_text(to_toml(load_job(self.job, given).for_fitting()))
        seconds = timed("fit", self.folder / "fit.toml", "--out", self.run)
        self.summary = json.loads((self.run / "summary.json").read_text())
        figures = {"seconds": seconds, "verdict": self.summary["verdict"]}
        if (found := self.summary["parameters"]) and self.simulated and not self.simulated.model:
            truth = self.simulated.parameters
            figures["errors, %"] = {
                name: 100 * abs(found[name] / x - 1) for name, x in truth.items()
            }
        return figures

    def forecast(self, frames: int) -> np.ndarray:
        """From the last fitted frame on."""
        ahead = hpcfit.forecast(self.run, self.folder / "ahead.nc", frames=frames)
        return np.concatenate([read(self.run / "result.nc", "v_last")[None], read(ahead)])


def heart(name: str, folder: Path, settings: dict[str, Any]) -> Experiment:
    particles = folder.parent / "heart.nc"
    if not particles.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        timed("particles", "biventricle", "--spacing", HEART_SPACING, "--out", particles)
    return Experiment(name, folder, settings | {"tissue.particles": str(particles)})


def film_a_culture(folder: Path, seed: int, rotations: float = 2) -> tuple[np.ndarray, float]:
    """Writes culture.tif: a Mitchell-Schaeffer rotor in a dish, with its core near the view's edge.

    Returns the clean voltage that follows the movie, and the period in frames.
    """
    from hpcfit.analysis.phase import phase_movie, rotation_period, singularity_tracks

    rng, dish = np.random.default_rng(seed), np.hypot(*(np.indices((144, 144)) - 71.5)) < 71
    sheet = Experiment("cross-model", folder / "dish")
    np.save(sheet.folder / "dish.npy", dish)
    settings = {
        "simulate.shape": [144, 144],
        "simulate.frames": 420,
        "tissue.mask": sheet.folder / "dish.npy",
    }
    v = read(hpcfit.simulate(sheet.job, sheet.recording, settings=settings | {"seed": seed}))
    period = rotation_period(v[:120])
    core = np.mean(singularity_tracks(phase_movie(v[:60], 4), 12)[0].cells, 0)
    v, frames = v[:, round(core[0]) - 14 :, 16:128], round(rotations * period)
    light = 1 + 0.25 * np.cos(
        np.add.outer(*(rng.uniform(0, 6) + np.arange(n) / 30 for n in v.shape[1:]))
    )
    glow = gaussian_filter(np.where(np.isnan(v), 0.1, 1 + 0.08 * v)[:frames], (0, 1, 1))
    counts = 20_000 * light * glow * np.exp(-np.arange(frames) / 1000)[:, None, None]
    counts += rng.normal(0, 160, counts.shape)
    counts[:, rng.random(v.shape[1:]) < 0.01] = 0
    tifffile.imwrite(folder / "culture.tif", counts.astype(np.uint16))
    return v[frames - 1 :], period


def rotations_in_phase(forecast: np.ndarray, truth: np.ndarray, period: float) -> float:
    """Until a frame's correlation with the truth first falls below 0.7."""
    alike = [correlation(a, b) >= 0.7 for a, b in zip(forecast, truth, strict=False)]
    return ([*alike, False].index(False) - 1) / period


def show(name: str, figures: dict[str, Any]) -> None:
    def rounded(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: rounded(x) for key, x in value.items()}
        return float(f"{value:.3g}") if isinstance(value, float | np.floating) else value

    print(name, json.dumps(rounded(figures)), flush=True)
