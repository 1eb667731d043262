"""From red, green and blue to one value."""

import dataclasses

import numpy as np

from hpcfit.io.formats.lazy import Index, Lazy
from hpcfit.io.formats.stored import Stored


def without_colour(stored: Stored, colour_map: str) -> Stored:
    values = stored.values
    if stored.axes[-1] != "colour" or values.shape[-1] == 1:
        return stored

    def grey(index: Index) -> np.ndarray:
        return values[(*index[:-1], slice(None))].mean(-1, np.float32, keepdims=True)

    return dataclasses.replace(stored, values=Lazy(grey, (*values.shape[:-1], 1)))
