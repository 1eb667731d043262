"""Writes the reference traces of tests/data/finitewave-cables.npz, with finitewave 0.9.3.

A plane wave crosses a strip, and a point in its middle is sampled every millisecond. finitewave
needs NumPy 1, so run this in an environment of its own.
"""

import sys

import finitewave as fw
import numpy as np

CELLS, SPACING, STEP, DIFFUSION = 80, 0.25, 0.002, 0.1


def trace(model) -> np.ndarray:
    model.dt, model.dr, model.D_model, model.prog_bar = STEP, SPACING, DIFFUSION, False
    model.cardiac_tissue = fw.CardiacTissue([CELLS + 2, 5])  # its outer cells are not tissue
    model.initialize()
    model.u[1:9, 1:-1] = 1.0
    samples = []
    for time in range(1, 451):
        model.t_max = time - STEP / 2
        model.run(initialize=False, num_of_threads=1)
        samples.append(model.u[1 + CELLS // 2, 2])
    return np.array(samples, np.float32)


if __name__ == "__main__":
    traces = {"fenton-karma": trace(fw.FentonKarma()), "bueno-orovio": trace(fw.BuenoOrovio())}
    np.savez_compressed(sys.argv[1], **traces)
