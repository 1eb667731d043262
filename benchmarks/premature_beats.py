"""Fits three S1-S2 recordings of calcium together, and predicts the fourth's premature beat.

The recordings are COSMAS's (Tomek et al.): three beats 150 ms apart, and a premature one.
"""

import argparse
from pathlib import Path

import numpy as np
from experiments import show, timed
from scipy.ndimage import gaussian_filter

import hpcfit

INTERVALS, CYCLE, FRAMES, DX = (70, 90, 110, 130), 150, 600, 0.219
WINDOW = np.arange(-10, 100)  # frames round a beat's stimulus


def by_its_own_beats(movie: np.ndarray, first: int) -> np.ndarray:
    """Each pixel from its rest before the second and third beats, to their peak."""
    beats = np.mean([movie[first + n * CYCLE + np.arange(-15, 40)] for n in (1, 2)], 0)
    rest = beats[:10].mean(0)
    return (movie - rest) / (gaussian_filter(beats, (2, 0, 0)).max(0) - rest)


def upstroke(movie: np.ndarray, near: int) -> int:
    """The frame at which the mean of all pixels rises fastest."""
    rises = np.diff(gaussian_filter(movie.mean((1, 2)), 2))
    return near - 30 + int(rises[near - 30 : near + 30].argmax())


def predicted(result: hpcfit.Result, interval: int) -> np.ndarray:
    """A forecast under the same protocol, with one more S1 beat for the history."""
    site = np.clip([*result.summary["pacing"]["site"].values()], 0, 31 * DX).tolist()
    pulse = {"centre": site, "radius": 1.5, "duration": 2}
    stimuli = [
        pulse | {"start": FRAMES, "period": CYCLE, "count": 4},
        pulse | {"start": FRAMES + 3 * CYCLE + interval},
    ]
    ahead = result.forecast(FRAMES + 2 * CYCLE, scenario={"stimulus": stimuli}, members=0)
    return ahead["calcium" if "calcium" in ahead else "v"].to_numpy()


def errors(result: hpcfit.Result, path: Path, interval: int) -> dict[str, float]:
    """RMS, in wave heights. Both forecasts are aligned with the recording on its last S1 beat."""
    real = gaussian_filter(np.load(path)["movie"].astype(float), (1, 1.5, 1.5))
    model = gaussian_filter(predicted(result, interval), (1, 1.5, 1.5))
    last, modelled = upstroke(real, 20 + 2 * CYCLE), upstroke(model, 20 + 3 * CYCLE)
    real = by_its_own_beats(real, last - 2 * CYCLE)
    model = by_its_own_beats(model, modelled - 2 * CYCLE)
    truth = real[last + interval + WINDOW]
    forecasts = {
        "model": model[modelled + interval + WINDOW],
        "copy of an S1 beat": real[last - CYCLE + WINDOW],
    }
    # The copy is given the last S1 beat's tail too, as the model has it.
    tail = real[last - CYCLE + np.minimum(interval + WINDOW, CYCLE - 15)]
    forecasts["the copy on the S1 beat's tail"] = np.maximum(forecasts["copy of an S1 beat"], tail)
    misses = {name: x - truth for name, x in forecasts.items()}
    misses |= {f"{name}, mean of all pixels": x.mean((1, 2)) for name, x in misses.items()}
    return {name: np.sqrt(np.mean(x**2)) for name, x in misses.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of s1s2_p70.npz and the others")
    parser.add_argument("folder", type=Path, help="where runs are kept")
    parser.add_argument("--left-out", nargs="+", type=int, choices=INTERVALS, default=INTERVALS)
    parser.add_argument("--signal", choices=["calcium", "voltage"], default="calcium")
    args = parser.parse_args()
    for left_out in args.left_out:
        paths = {n: args.data / f"s1s2_p{n}.npz" for n in INTERVALS}
        unseen, run = paths.pop(left_out), args.folder / f"without-{left_out}"
        flags = "--frames", f"0:{FRAMES}", "--dx", DX, "--dt", 1, "--signal", args.signal
        seconds = timed("fit", *paths.values(), *flags, "--out", run)
        result = hpcfit.load(run)
        figures = {"seconds": seconds, "explained": result.summary["explained"]}
        show(f"S2 at {left_out}", figures | errors(result, unseen, left_out))
