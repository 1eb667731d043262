"""Recordings and their truth, from the tests' float64 solver, which shares no code with ours."""

import dataclasses
import functools
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcfit.geometry.patterns import starting_pattern

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import reference

HARD_GATE = functools.partial(reference.mitchell_schaeffer, slope=np.inf)


@dataclass(frozen=True)
class Case:
    """The truth's last state lies `ahead` frames past the recording."""

    parameters: dict[str, float]
    pattern: str = "spiral"
    shape: tuple[int, ...] = (128, 128)
    dx: float = 0.03
    dt: float = 1.75
    steps: int = 25
    spin_up: int = 143
    frames: int = 70
    ahead: int = 300
    observed: tuple[slice | list[int], ...] = ()
    noise: float = 0.0

    def moved(self, rng: np.random.Generator) -> "Case":
        """With every parameter changed by up to 30%."""
        moved = {name: x * rng.uniform(0.7, 1.3) for name, x in self.parameters.items()}
        return dataclasses.replace(self, parameters=moved)

    def write(self, folder: Path, rng: np.random.Generator) -> np.ndarray:
        """recording.npy, and truth.npz with the voltage at the last frame and `ahead` of it.

        Returns those two frames and all between them.
        """
        excited, refractory = starting_pattern(self.pattern, self.shape, rng)
        is_gated = "v_gate" in self.parameters
        state = np.stack([0.95 * excited, 1 - refractory if is_gated else 1.8 * refractory])
        kinetics = HARD_GATE if is_gated else reference.aliev_panfilov
        voltages = []
        for _ in range(self.spin_up + self.frames + self.ahead):
            state = reference.advance(
                state, self.parameters, self.dx, self.dt, self.steps, kinetics
            )
            state[np.abs(state) < 1e-30] = 0  # subnormal numbers would slow it tenfold
            voltages.append(state[0].astype(np.float32))
        movie = np.array(voltages[self.spin_up :][: self.frames])
        recording, seen = np.full_like(movie, np.nan), (slice(None), *self.observed)
        recording[seen] = movie[seen] + rng.normal(0, self.noise, movie[seen].shape)
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / "recording.npy", recording)
        np.savez(folder / "truth.npz", last=movie[-1], ahead=voltages[-1])
        return np.array(voltages[-1 - self.ahead :])


SPIRAL = Case(dict(D=0.0011, k=9, a=0.12, eps0=0.01, mu1=0.16, mu2=0.2))
CASES = {
    "spiral": SPIRAL,
    "meander": Case(
        dict(D=0.001, k=6, a=0.05, eps0=0.09, mu1=0.1, mu2=0.15), dt=2.5, steps=36, spin_up=100
    ),
    "focal": Case(
        dict(D=0.0011, k=8, a=0.15, eps0=0.02, mu1=0.15, mu2=0.15),
        "focal",
        dt=1,
        steps=15,
        spin_up=12,
        ahead=20,
    ),
    "sparse": Case(
        dict(D=0.0011, k=8, a=0.1, eps0=0.02, mu1=0.16, mu2=0.12),
        "multi-spiral",
        frames=80,
        observed=(slice(2, None, 4),) * 2,
    ),
    "mitchell": Case(
        dict(D=0.1, tau_in=0.3, tau_out=6, tau_open=120, tau_close=80, v_gate=0.13),
        dx=0.5,
        dt=10,
        steps=50,
        spin_up=100,
        frames=80,
        ahead=80,
    ),
    "noisy": dataclasses.replace(SPIRAL, noise=0.1),
    "scroll": Case(
        dict(D=0.0011, k=8, a=0.1035, eps0=0.02, mu1=0.15, mu2=0.15),
        "scroll",
        (16, 64, 64),
        dx=0.05,
        dt=1,
        steps=10,
        spin_up=50,
        frames=91,
        ahead=100,
        observed=([0, -1],),
    ),
}
