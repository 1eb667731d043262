"""A float64 solver that shares no code with hpcfit."""

import numpy as np
from scipy import ndimage

NINE_POINT = np.array([[1, 4, 1], [4, -20, 4], [1, 4, 1]]) / 6


def laplacian(v, dx, stencil=9, ring=False):
    if v.ndim == 0:
        return 0 * v
    if v.ndim == 2 and stencil == 9:
        return ndimage.convolve(v, NINE_POINT, mode="nearest") / dx**2
    return ndimage.laplace(v, mode="wrap" if ring else "nearest") / dx**2


def aliev_panfilov(v, r, p):
    b = p.get("b", p["a"])
    excitation = -p["k"] * v * (v - p["a"]) * (v - 1) - v * r
    return excitation, -(p["eps0"] + p["mu1"] * r / (v + p["mu2"])) * (r + p["k"] * v * (v - b - 1))


def mitchell_schaeffer(v, h, p, slope=150):
    """An infinite slope is the original hard gate."""
    opening, closing = (1 - h) / p["tau_open"], -h / p["tau_close"]
    above = (1 + np.tanh(slope * (v - p["v_gate"]) / 2)) / 2
    return h * v**2 * (1 - v) / p["tau_in"] - v / p["tau_out"], opening + above * (
        closing - opening
    )


def fenton_karma(v, f, w, p, slope=300):
    above = (1 + np.tanh(slope * (v - p["v_c"]) / 2)) / 2
    inward = above * f * (1 - v) * (v - p["v_c"]) / p["tau_d"]
    inward += w * (1 + np.tanh(10 * (v - p["v_si"]))) / (2 * p["tau_si"])
    gates = (
        (1 - above) * (1 - x) / p[f"tau_{name}_open"] - above * x / p[f"tau_{name}_close"]
        for name, x in (("f", f), ("w", w))
    )
    return inward - (1 - above) * v / p["tau_o"] - above / p["tau_r"], *gates


KINETICS = {"aliev-panfilov": aliev_panfilov, "mitchell-schaeffer": mitchell_schaeffer}


def advance(y, p, dx, duration, steps, kinetics=aliev_panfilov, **grid):
    def rates(y):
        dv, dr = kinetics(y[0], y[1], p)
        return np.stack([dv + p["D"] * laplacian(y[0], dx, **grid), dr])

    y, h = np.asarray(y, float), duration / steps
    for _ in range(steps):
        k1 = rates(y)
        k2 = rates(y + h / 2 * k1)
        k3 = rates(y + h / 2 * k2)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(y + h * k3))
    return y


def movie(y, p, dx, dt, frames, spin_up=0, steps=28, **options):
    """(time, field, *space)."""
    states = [np.asarray(y, float)]
    for _ in range(round(spin_up / dt) + frames - 1):
        states.append(advance(states[-1], p, dx, dt, steps, **options))
    return np.array(states[-frames:])
