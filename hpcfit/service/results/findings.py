"""What a finished fit's movie shows: its waves, its forecast, and where its waves begin."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hpcfit.analysis import forecast_skill
from hpcfit.analysis.display import Display
from hpcfit.analysis.phase import rotation_period
from hpcfit.analysis.sites import early_sites
from hpcfit.analysis.waves import Waves
from hpcfit.forcing.foci import site_names
from hpcfit.measurements.recording import Recording
from hpcfit.recipes.inputs import Inputs
from hpcfit.recipes.sources import HiddenFoci
from hpcfit.recipes.verdict import Inside, Verdict
from hpcfit.service.results.domain_file import Domain

KEPT_VALUES = 2**23
LONGEST = 2000  # frames
PANELS = ("recording", "model", "hidden", "residual")


@dataclass
class Film:
    """The last frames of the recording and the model as flat pictures, from frame `first` on."""

    recording: Recording
    display: Display
    first: int
    panels: dict[str, np.ndarray]
    opening: list[np.ndarray] = field(default_factory=list)  # of a heart, whole

    @classmethod
    def blank(cls, recording: Recording, earliest: int = 0) -> "Film":
        display = Display.of(recording)
        count = min(recording.frames - earliest, LONGEST, KEPT_VALUES // display.cells.size)
        panels = {name: np.empty((count, *display.cells.shape), np.float32) for name in PANELS}
        return cls(recording, display, recording.frames - count, panels)

    def expose(self, start: int, v: np.ndarray, hidden: np.ndarray, seen: np.ndarray) -> None:
        """`seen` is the model as the instrument would record it."""
        if self.recording.cloud and start * v[0].size < 4 * KEPT_VALUES:
            self.opening[start:] = list(v)
        skip = max(0, self.first - start)
        if skip < len(v):
            recorded = self.recording.read(slice(start + skip, start + len(v)))
            rows = slice(start + skip - self.first, start + len(v) - self.first)
            for name, x in zip(
                PANELS, (recorded, v[skip:], hidden[skip:], seen[skip:] - recorded), strict=True
            ):
                self.panels[name][rows] = self.display(x)

    def recorded_period(self) -> float | None:
        recorded = self.panels["recording"]
        period = rotation_period(recorded) if np.isfinite(recorded).any() else math.nan
        return period * self.recording.dt if math.isfinite(period) else None

    def waves(self, first: int) -> Waves:
        """Of the model, from this frame on."""
        view, first = self.recording, max(first, self.first)
        origin, spacing = view.origin, tuple(h * self.display.stride for h in view.spacing)
        where = (origin, spacing) if view.is_sheet else ((), ())
        v = self.panels["model"][first - self.first :]
        return Waves.of(v, view.start + first * view.dt, view.dt, *where)


class Path(NamedTuple):
    """The model's way through the recording: the free run's sums, the noise that it is judged
    against, and the tissue as it is at the last frame.
    """

    film: Film
    sums: np.ndarray
    domain: Domain
    noise: float


@dataclass(frozen=True)
class Skill:
    """Each frame's RMS error after `start`, for the model and for repeating the last cycle."""

    start: int
    held_back: bool
    period: float  # in frames
    model: np.ndarray
    baseline: np.ndarray
    spread: float  # of the recording itself

    @classmethod
    def of(
        cls, film: Film, period: float, anchor: int, fitted: int, sums: np.ndarray | None
    ) -> "Skill":
        """With no `sums` of held-back frames, the fitted free run stands in."""
        recorded, frames = film.panels["recording"], film.recording.frames
        repeats = film.first + period < frames - 2
        start = (
            max(anchor, film.first + math.ceil(period) * repeats) if sums is None else fitted - 1
        )
        start = min(max(start, film.first), frames - 2)
        past, ahead = np.split(recorded, [start + 1 - film.first])
        model = forecast_skill.frame_errors(film.panels["residual"][len(past) :], 0 * ahead)
        if sums is not None:
            model = np.sqrt(sums[:, 3] / np.where(sums[:, 0], sums[:, 0], np.nan))[-len(ahead) :]
        baseline = np.full(len(ahead), np.nan)
        if repeats and len(past) > 1:
            repeated = forecast_skill.repeat_the_last_cycle(past, period, len(ahead))
            baseline = forecast_skill.frame_errors(repeated, ahead)
        return cls(start, sums is not None, period, model, baseline, _rms(ahead - _mean(ahead)))

    def summary(self) -> dict[str, Any]:
        """The forecast counts as lost once it is no better, over half a cycle, than a constant."""
        length = max(1, round(self.period / 2))
        firsts = range(0, len(self.model), length)
        lost = [t for t in firsts if _rms(self.model[t : t + length]) > self.spread]
        return {
            "held_back": self.held_back,
            "frames": len(self.model),
            "cycles": len(self.model) / self.period,
            "rms": _rms(self.model),
            "baseline_rms": _rms(self.baseline),
            "useful_cycles": min(lost, default=len(self.model)) / self.period,
        }


def _mean(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else math.nan


def _rms(values: np.ndarray) -> float:
    return math.sqrt(_mean(values**2))


@dataclass(frozen=True)
class Findings:
    verdict: Verdict
    waves: Waves
    skill: Skill
    sites: list[dict[str, float]]
    inside: Inside | None


def find_sites(inputs: Inputs, film: Film, params: dict[str, float]) -> list[dict[str, float]]:
    """The fitted foci that fired into resting tissue; or else the model's earliest particles."""
    view = inputs.recording
    if not view.cloud:
        return []
    v = np.array(film.opening)
    if isinstance(inputs.source, HiddenFoci):
        foci = ([params[n] for n in site_names(i)] for i in inputs.source.firing(params))

        def fired_first(site: list[float]) -> bool:
            assert view.cloud
            nearest = np.linalg.norm(view.cloud.position - site[:3], axis=1).argmin()
            return not (v[: max(0, math.floor(site[3] / view.dt)), nearest] > 0.5).any()

        rows = sorted(filter(fired_first, foci), key=lambda site: site[3])
    else:
        rows = (early_sites(view.cloud, v) * [1, 1, 1, view.dt]).tolist()
    return [{"x": x, "y": y, "z": z, "time": view.start + time} for x, y, z, time in rows]
