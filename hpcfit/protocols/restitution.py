"""Duration and speed against cycle length, on a cable that is paced from one end."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from hpcfit.errors import FitError, InputError
from hpcfit.forcing.stimulus import Stimulus
from hpcfit.geometry.grid import Grid
from hpcfit.geometry.view import FieldOfView
from hpcfit.models.ionic import height_of
from hpcfit.models.model import Model
from hpcfit.models.parameters import Params
from hpcfit.protocols.threshold import resting_duration, threshold
from hpcfit.protocols.traces import beats, crossings, voltages
from hpcfit.solvers.simulation import Simulation, steps_for

FRAMES = 100  # of one call, which covers up to a quarter of an action potential
PULSE = 0.01  # of an action potential after rest
APPROACH = 0.92  # each cycle over the one before, on the way down, as a jump would cause block
STEADY_BEATS = (12, 60)  # the fewest and the most
STEADY = 1e-3  # the change in duration over two beats
ALTERNANS = 0.01  # the least difference between two beats
LONGEST_CYCLE = 100  # action potentials
CABLE, FRONTS = 96, 150  # its fewest cells, and its least length in widths of a front
SITE, MIDDLE = 1 / 12, (0.4, 0.6)  # of its length
CELLS_A_PARTICLE = 4  # particles give nearly the exact speed, which a cable needs finer cells for
FITTED_PULSE = ("stimulus_charge", "stimulus_duration")


@dataclass(frozen=True)
class Pulse:
    """A stimulus that injects this `charge`, in wave heights, over its `duration`."""

    charge: Any  # a number, or one for each draw on a bench
    duration: float

    @classmethod
    def fitted(cls, params: Params) -> "Pulse | None":
        """That of a fit of one cell, if it is among the parameters."""
        if not all(name in params for name in FITTED_PULSE):
            return None
        return cls(*(float(params[name]) for name in FITTED_PULSE))


@dataclass(frozen=True)
class Response:
    """To the last two stimuli at a `cycle` length. A beat that did not arrive has no duration."""

    cycle: float
    apd: tuple[float | None, float | None]
    speed: float | None
    rhythm: str  # "regular", "alternans" or "block"


def cable_spacing(view: FieldOfView) -> float:
    """That at which a cable conducts as this tissue does; 0 for one cell."""
    return min(view.spacing, default=0) / (CELLS_A_PARTICLE if view.cloud else 1)


class Cable:
    """Uniform, with cells of this `spacing`. Without one, or without diffusion, it is one cell.

    It is paced with the given `pulse`, or else at twice the threshold.
    """

    def __init__(
        self, model: Model, params: Params, spacing: float | None, pulse: Pulse | None = None
    ) -> None:
        self.params = {name: float(params[name]) for name in model.parameter_names}
        self.duration, self.spacing = resting_duration(model, params), spacing
        cells = 1
        if spacing and params["D"]:
            front = math.sqrt(params["D"] / model.fastest_rate(self.params))
            cells = max(CABLE, min(math.ceil(FRONTS * front / spacing), 16 * CABLE))
        self.simulation = Simulation(model, Grid((cells,), spacing or 1.0))
        site = np.arange(cells) < SITE * cells
        if pulse:
            length, current = pulse.duration, pulse.charge * height_of(model) / pulse.duration
        else:
            length = PULSE * self.duration
            current = 2 * threshold(self.simulation, self.params, site, length, self.duration)
        self.pulse = Stimulus(current * site, 0.0, length)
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
        latest: list[np.ndarray] = []
        found: list[Response] = []
        for number in range(1, STEADY_BEATS[1] + 1):
            state, v = self._beat(state, cycle)
            latest = [*latest[-7:], v]
            if number >= STEADY_BEATS[0] - 2 and number % 2 == 0:
                found.append(self._measured(np.concatenate(latest), cycle, level))
                if len(found) > 1 and _are_alike(*found[-2:]):
                    break
        return found[-1]

    def _beat(self, state: Array, cycle: float) -> tuple[Array, np.ndarray]:
        calls = math.ceil(4 * cycle / self.duration)
        dt, parts = cycle / (calls * FRAMES), []
        steps = steps_for(self.simulation, self.params, dt)
        for call in range(calls):
            state, v = voltages(
                self.simulation, self.params, state, dt, steps, [self.pulse], FRAMES, call * FRAMES
            )
            parts.append(np.asarray(v)[:, self.middle])
        if not np.isfinite(parts[-1]).all():
            raise FitError(f"the model diverged when it was paced every {cycle:g}")
        return state, np.concatenate(parts)

    def _measured(self, v: np.ndarray, cycle: float, level: float) -> Response:
        """`v` is (frame, cell), over eight cycles."""
        dt, trace = 8 * cycle / len(v), v[:, v.shape[1] // 2]
        if np.ptp(trace) < 0.3:
            return Response(cycle, (None, None), None, "block")
        starts, ends = beats(trace, trace.max() - level * np.ptp(trace))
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
        upstrokes = [crossings(trace, (v.min() + v.max()) / 2, rising=True) for trace in v.T]
        if len(upstrokes) < 2 or not (len(starts) and self.spacing and all(map(len, upstrokes))):
            return None
        delays = []
        for start in starts:
            for cells in (upstrokes[len(upstrokes) // 2 :], upstrokes[len(upstrokes) // 2 :: -1]):
                times = [start]
                for rises in cells:
                    times.append(rises[np.abs(rises - times[-1]).argmin()])
                delays.append(abs(np.polyfit(np.arange(len(cells)), times[1:], 1)[0]))
        return float(self.spacing / (dt * np.mean(delays)))


def _are_alike(earlier: Response, later: Response) -> bool:
    if "block" in (earlier.rhythm, later.rhythm):
        return earlier.rhythm == later.rhythm
    return np.allclose(np.array(earlier.apd, float), np.array(later.apd, float), rtol=STEADY)
