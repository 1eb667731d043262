"""Everything that is measured on one movie, in its own units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfit.analysis.activation import beat_maps, conduction_speed
from hpcfit.analysis.phase import phase_movie, rotation_period, singularity_tracks

TRACK_COLUMNS = ("track", "time", "y", "x", "sense")
MOST_TRACKS = 50


@dataclass(frozen=True)
class Waves:
    """`tracks` has a row of TRACK_COLUMNS for each sighting of a phase singularity."""

    maps: dict[str, np.ndarray]
    period: float
    tracks: np.ndarray

    @classmethod
    def of(
        cls,
        v: np.ndarray,
        start: float,
        dt: float,
        origin: tuple[float, ...],
        spacing: tuple[float, ...],
    ) -> "Waves":
        """With no `spacing`, the movie is only a picture, and has no speeds or cores."""
        peaks = np.fmax.reduce(v)
        if (peaks > 0.3).any():  # not every model peaks at 1
            v = v / np.median(peaks[peaks > 0.3])
        activation, duration = beat_maps(v)
        typical = float(np.nanmedian(duration)) if np.isfinite(duration).any() else len(v) / 4
        phase = phase_movie(v, max(1, round(typical / 3)))
        maps = {"activation": start + dt * activation, "apd50": dt * duration, "phase": phase[-1]}
        rows = []
        if spacing and min(v.shape[1:]) > 1:
            maps["speed"] = conduction_speed(activation, spacing) / dt
        if len(spacing) == 2:
            tracks = singularity_tracks(phase, max(4, min(v.shape[1:]) / 8))
            lasting = [track for track in tracks if len(track.frames) >= max(3, typical)]
            rows = [
                (number, start + dt * frame, *(origin + cell * spacing), track.sense)
                for number, track in enumerate(lasting[:MOST_TRACKS])
                for frame, cell in zip(track.frames, track.cells, strict=True)
            ]
        period = dt * rotation_period(v) if np.isfinite(v).any() else np.nan
        return cls(maps, period, np.reshape(rows, (-1, len(TRACK_COLUMNS))))

    def summary(self) -> dict[str, Any]:
        """Medians over the tissue, and the longest-lived rotors."""
        medians = {
            name: float(np.nanmedian(self.maps[name]))
            for name in ("apd50", "speed")
            if name in self.maps and np.isfinite(self.maps[name]).any()
        }
        rotors = []
        for number in np.unique(self.tracks[:, 0])[:8]:
            _, _, y, x, sense = self.tracks[self.tracks[:, 0] == number].mean(0).tolist()
            rotors.append({"x": x, "y": y, "sense": "clockwise" if sense > 0 else "anticlockwise"})
        return medians | {"period": self.period, "rotors": rotors}

    def write(self, file: Any, space: tuple[str, ...]) -> None:
        """Into an open netCDF file or group that has these dimensions."""
        file.period = self.period
        for name, values in self.maps.items():
            file.createVariable(name, "f4", space)[...] = values
        file.createDimension("sighting", len(self.tracks))
        for name, values in zip(TRACK_COLUMNS, self.tracks.T, strict=True):
            file.createVariable(f"core_{name}", "f8", "sighting")[:] = values
