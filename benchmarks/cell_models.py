"""One beat of each CellML or Myokit file, by hpcfit's defaults and by an independent solver."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

import hpcfit

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.myokit_beats import duration_and_peak, voltages

PULSE = (10.0, 2.0, 25.0)  # its start and duration in ms, and its rate in mV/ms
DT, FRAMES = 0.1, 8000


def compare(path: Path) -> str:
    began = time.perf_counter()
    model = hpcfit.read_model(path)
    read = time.perf_counter()
    cell = hpcfit.Simulation(model, hpcfit.Grid(()))
    stimulus = hpcfit.Stimulus(PULSE[2], *PULSE[:2])
    v = np.asarray(cell.run(cell.state_from(), dt=DT, frames=FRAMES, forcing=stimulus)[:, 0])
    seconds, times = time.perf_counter() - read, DT * np.arange(1, FRAMES + 1)
    exact = duration_and_peak(times, voltages(path, times, [PULSE]))
    found = duration_and_peak(times, v)
    return (
        f"{path.name[:32]:32} APD90 {exact[0]:6.1f} ms, {100 * (found[0] / exact[0] - 1):+.2f}%; "
        f"peak {exact[1]:5.1f} mV, {found[1] - exact[1]:+.2f}; {cell.solver.name}; "
        f"read in {read - began:.1f} s, run in {seconds:.1f} s"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    for file in parser.parse_args().files:
        print(compare(file), flush=True)
