"""A rough voltage from a motion signal, which a fit can be nudged by.

Giving the relaxation's hump its sign back and integrating yields the twitch.
"""

import numpy as np

from hpcfit.preparation.motion import Cycle


def twitch(speeds: np.ndarray, cycle: Cycle, lag: float) -> np.ndarray:
    """T + tau T', which is the voltage that a tension T follows with the lag tau.

    `lag` is tau, relative to the time of a contraction. The relaxation is scaled to undo that.
    """
    contracts = (cycle.phases(len(speeds)) - cycle.begins) / (2 * np.pi) % 1 < cycle.contraction
    speed, whole = _above_the_least(speeds), _whole_cycles(speeds, cycle)
    out, back = ((speed * part)[whole].sum(0) for part in (contracts, ~contracts))
    signed = speed * np.where(contracts, 1, -out / np.maximum(back, 1e-30))
    tau = lag * cycle.contraction * cycle.period
    tension = _integral(signed)
    # Where the true lag is shorter, the voltage would overshoot.
    voltage = np.clip(tension + tau * signed, tension.min(0), tension.max(0))
    return _where_known(voltage, speeds, cycle)


def rounded_twitch(speeds: np.ndarray, cycle: Cycle) -> np.ndarray:
    """Of a rotor, under `defaults` 2 to 5: a cosine gives the signs."""
    signed = _above_the_least(speeds) * np.cos(cycle.phases(len(speeds)))
    signed -= signed[_whole_cycles(speeds, cycle)].mean(0)
    return _where_known(_integral(signed), speeds, cycle)


def _above_the_least(speeds: np.ndarray) -> np.ndarray:
    return np.nan_to_num(speeds - np.fmin.reduce(speeds))


def _whole_cycles(speeds: np.ndarray, cycle: Cycle) -> slice:
    return slice(max(1, round(cycle.period * max(1, len(speeds) // cycle.period))))


def _integral(signed: np.ndarray) -> np.ndarray:
    return np.cumsum(signed, 0) - signed / 2


def _where_known(values: np.ndarray, speeds: np.ndarray, cycle: Cycle) -> np.ndarray:
    return np.where(np.isfinite(speeds), values * cycle.strong, np.nan).astype(np.float32)
