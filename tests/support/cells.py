"""One paced cell by SciPy, which shares no code with hpcfit."""

import functools

import numpy as np
from scipy.integrate import solve_ivp

from support import reference

CELL = {"tau_in": 0.3, "tau_out": 6.0, "tau_open": 120.0, "tau_close": 150.0, "v_gate": 0.13}


def paced(onsets, frames, dt=1.0, charge=0.7, pulse=2.0, **changes):
    """A Mitchell-Schaeffer cell's v from time 0 on. It rests until the first of the `onsets`."""
    p, y, times, v = CELL | changes, [0.0, 1.0], dt * np.arange(frames), np.zeros(frames)

    def rates(current, _, y):
        dv, dh = reference.mitchell_schaeffer(*y, p)
        return dv + current, dh

    for onset, end in zip(onsets, [*onsets[1:], max(times[-1], onsets[-1] + pulse) + 1]):  # noqa: B905
        for current, span in (charge / pulse, (onset, onset + pulse)), (0, (onset + pulse, end)):
            f = functools.partial(rates, current)
            solved = solve_ivp(f, span, y, "LSODA", dense_output=True, rtol=1e-7, atol=1e-9)
            y, within = solved.y[:, -1], (span[0] <= times) & (times < span[1])
            v[within] = solved.sol(times[within])[0] if within.any() else 0
    return v


def steady(cycle, beats=5, dt=1.0, **changes):
    """Its first beat is at 50, after eight others."""
    return paced(50 + cycle * np.arange(-8, beats), round((40 + cycle * beats) / dt), dt, **changes)


def duration(v, level, dt=1.0):
    """Of the last whole beat, at this percentage of repolarisation."""
    above = v > v.max() - level / 100 * np.ptp(v)
    ups, downs = (np.flatnonzero(np.diff(above * 1) == sign) for sign in (1, -1))
    return dt * (downs[-1] - ups[ups < downs[-1]][-1])
