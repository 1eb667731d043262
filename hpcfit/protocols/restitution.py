"""Duration and speed against cycle length, on a cable that is paced from one end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.errors import FitError, InputError
from hpcfit.forcing.stimulus import Stimulus
from hpcfit.geometry.grid import Grid
from hpcfit.models.ionic import height_of
from hpcfit.models.model import Model
from hpcfit.models.parameters import Params
from hpcfit.protocols.threshold import resting_duration, threshold
from hpcfit.solvers.simulation import Simulation, Times, rollout, steps_for

FRAMES = 100  # of one call, which covers up to a quarter of an action potential
PULSE = 0.01  # of an action potential after rest
APPROACH = 0.92  # each cycle over the one before, on the way down, as a jump would cause block
STEADY_BEATS = (12, 60)  # the fewest and the most
STEADY = 1e-3  # the change in duration over two beats
ALTERNANS = 0.01  # the least difference between two beats
LONGEST_CYCLE = 100  # action potentials
CABLE, FRONTS = 96, 150  # its fewest cells, and its least length in widths of a front
SITE, MIDDLE = 1 / 12, (0.4, 0.6)  # of its length


@dataclass(frozen=True)
class Response:
    """To the last two stimuli at a `cycle` length. A beat that did not arrive has no duration."""

    cycle: float
    apd: tuple[float | None, float | None]
    speed: float | None
    rhythm: str  # "regular", "alternans" or "block"


class Cable:
    """Uniform, with cells of this `spacing`. Without one, or without diffusion, it is one cell."""

    def __init__(self, model: Model, params: Params, spacing: float | None) -> None:
        self.params = {name: float(params[name]) for name in model.parameter_names}
        self.duration, self.spacing = resting_duration(model, params), spacing
        cells = 1
        if spacing and params["D"]:
            front = math.sqrt(params["D"] / model.fastest_rate(self.params))
            cells = max(CABLE, min(math.ceil(FRONTS * front / spacing), 16 * CABLE))
        self.simulation = Simulation(model, Grid((cells,), spacing or 1.0))
        site, pulse = np.arange(cells) < SITE * cells, PULSE * self.duration
        current = 2 * threshold(self.simulation, self.params, site, pulse)
        self.pulse = Stimulus(current * site, 0.0, pulse)
        self.middle = slice(int(MIDDLE[0] * cells), int(MIDDLE[1] * cells) + 1)

    def response(self, cycle: float, level: float) -> Response:
        """From rest, whatever other cycles were tried. `level` is the share of repolarisation."""
        if not 2 * self.pulse.duration < cycle <= LONGEST_CYCLE * self.duration:
            raise InputError(
                f"the cycle {cycle:g} is out of all proportion to the model's action potential, "
                f"which lasts about {self.duration:.3g}; give it in the recording's unit of time"
            )
        state, length = self.simulation.state_from(), 1.5 * self.duration
        while (length := APPROACH * length) > cycle:
            state, _ = self._beat(state, length)
        beats: list[np.ndarray] = []
        found: list[Response] = []
        for number in range(1, STEADY_BEATS[1] + 1):
            state, v = self._beat(state, cycle)
            beats = [*beats[-7:], v]
            if number >= STEADY_BEATS[0] - 2 and number % 2 == 0:
                found.append(self._measured(np.concatenate(beats), cycle, level))
                if len(found) > 1 and _are_alike(*found[-2:]):
                    break
        return found[-1]

    def _beat(self, state: Array, cycle: float) -> tuple[Array, np.ndarray]:
        calls = math.ceil(4 * cycle / self.duration)
        dt, parts = cycle / (calls * FRAMES), []
        steps = steps_for(self.simulation, self.params, dt)
        for call in range(calls):
            state, v = _run(self.simulation, self.params, state, dt, steps, call, self.pulse)
            parts.append(np.asarray(v)[:, self.middle])
        if not np.isfinite(parts[-1]).all():
            raise FitError(f"the model diverged when it was paced every {cycle:g}")
        return state, np.concatenate(parts)

    def _measured(self, v: np.ndarray, cycle: float, level: float) -> Response:
        """`v` is (frame, cell), over eight cycles."""
        dt, trace = 8 * cycle / len(v), v[:, v.shape[1] // 2]
        if np.ptp(trace) < 0.3 * height_of(self.simulation.model):
            return Response(cycle, (None, None), None, "block")
        starts, ends = _beats(trace, trace.max() - level * np.ptp(trace))
        durations = (dt * (ends - starts)).tolist()
        gaps = dt * np.diff(starts) / cycle
        speed = self._speed(v, starts[-2:], dt)
        if len(starts) < 6 or gaps.max() > 1.5:
            return Response(cycle, (durations[-1] if durations else None, None), speed, "block")
        alternates = abs(durations[-1] - durations[-2]) > ALTERNANS * durations[-1]
        rhythm = "alternans" if alternates else "regular"
        return Response(cycle, (durations[-2], durations[-1]), speed, rhythm)

    def _speed(self, v: np.ndarray, starts: np.ndarray, dt: float) -> float | None:
        """The mean over these beats, each followed from the middle cell to its neighbours."""
        upstrokes = [_crossings(trace, (v.min() + v.max()) / 2, rising=True) for trace in v.T]
        if len(upstrokes) < 2 or not (len(starts) and self.spacing and all(map(len, upstrokes))):
            return None
        delays = []
        for start in starts:
            for cells in (upstrokes[len(upstrokes) // 2 :], upstrokes[len(upstrokes) // 2 :: -1]):
                times = [start]
                for crossings in cells:
                    times.append(crossings[np.abs(crossings - times[-1]).argmin()])
                delays.append(abs(np.polyfit(np.arange(len(cells)), times[1:], 1)[0]))
        return float(self.spacing / (dt * np.mean(delays)))


@jax.jit
def _run(
    simulation: Simulation, params: Params, state: Array, dt: Any, steps: Any, call: Any, pulse: Any
) -> tuple[Array, Array]:
    times = Times(dt, FRAMES, steps, call * jnp.float32(FRAMES))
    return rollout(
        simulation,
        params,
        state,
        times,
        forcing=[pulse],
        output=lambda frame: frame.predicted[0],
        for_gradient=False,
    )


def _crossings(trace: np.ndarray, level: float, rising: bool) -> np.ndarray:
    """In frames, interpolated."""
    above = trace > level
    before = np.flatnonzero((above[1:] == rising) & (above[:-1] != rising))
    return before + (level - trace[before]) / (trace[before + 1] - trace[before])


def _beats(trace: np.ndarray, level: float) -> Sequence[np.ndarray]:
    """Where each whole beat rises and falls through this level. A mere bump is no beat."""
    starts, ends = (_crossings(trace, level, rising) for rising in (True, False))
    ends = ends[ends > starts[0]] if len(starts) else ends[:0]
    pairs = np.array(list(zip(starts, ends, strict=False))).reshape(-1, 2)
    peaks = np.array([trace[int(start) : int(end) + 1].max() for start, end in pairs])
    return list(pairs[peaks > trace.min() + 0.6 * np.ptp(trace)].T)


def _are_alike(earlier: Response, later: Response) -> bool:
    if "block" in (earlier.rhythm, later.rhythm):
        return earlier.rhythm == later.rhythm
    return np.allclose(np.array(earlier.apd, float), np.array(later.apd, float), rtol=STEADY)
