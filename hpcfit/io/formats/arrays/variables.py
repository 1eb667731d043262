"""Chooses the movie among a file's variables, by their names and shapes alone."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcfit.errors import InputError, suggestion
from hpcfit.io.formats.arrays.scales import described, is_telling, leaf
from hpcfit.io.formats.stored import Stored
from hpcfit.io.netcdf import Place

BACKGROUND = re.compile(r"bg(image|rgb)?\d?|background")
AXES = {
    **dict.fromkeys(("time", "t", "frame", "frames"), "time"),
    **dict.fromkeys(("c", "ch", "channel", "channels", "wavelength", "band"), "channel"),
    **dict.fromkeys(("position", "stage", "scene", "well"), "position"),
    **dict.fromkeys(("rgb", "colour", "color"), "colour"),
}


def choose(path: Place, arrays: Mapping[str, Any], var: str | None) -> str:
    if not arrays:
        raise InputError(f"{path}: the file holds no numeric array; save the movie as one")
    if var is not None:
        if var not in arrays:
            raise InputError(f"{path}: no variable '{var}' (--var); {suggestion(var, arrays)}")
        return var
    if "v" in arrays:
        return "v"
    ranks = {
        name: (sum(n > 1 for n in x.shape), len(x.shape), not BACKGROUND.fullmatch(leaf(name)))
        for name, x in arrays.items()
    }
    highest = max(ranks.values())
    movies = [name for name in arrays if ranks[name] == highest]
    if len(movies) > 1:
        listed = ", ".join(movies if len(movies) <= 12 else [*movies[:10], "...", movies[-1]])
        raise InputError(f"{path}: it holds {listed}; name the voltage with --var")
    return movies[0]


def movie_among(
    path: Place, arrays: Mapping[str, Any], var: str | None, beside: Mapping[str, Any]
) -> Stored:
    """With what the single numbers among the arrays, and the texts or attributes `beside`, say."""
    movies = {name: x for name, x in arrays.items() if math.prod(x.shape) != 1}
    name = choose(path, movies, var)
    return described(Stored(values=movies[name], variable=name), {**beside, **singles(arrays)})


def singles(arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: x[...]
        for name, x in arrays.items()
        if is_telling(name) and math.prod(x.shape) == 1 and np.dtype(x.dtype).kind in "fiuSU"
    }


def axis_names(dimensions: tuple[str, ...], shape: tuple[int, ...]) -> tuple[str, ...]:
    """Ours for the file's. Colour that is not a last axis of three is so many channels."""
    names: list[str] = []
    for axis, dimension in enumerate(dimensions):
        name = AXES.get(dimension.lower(), dimension.lower())
        if name == "colour" and shape[axis:] != (3,):
            name = "channel"
        is_second = name in names and name in ("channel", "position")
        names.append("" if is_second else name)
    return tuple(names)


def plain_unit(unit: str) -> str:
    """Without the date of CF's "seconds since 2020-01-01"."""
    return unit.partition(" since ")[0].strip()
