"""The cells that a stimulus or a lesion reaches. It needs no JAX."""

from collections.abc import Sequence

import numpy as np

from hpcfit.errors import InputError
from hpcfit.geometry.view import FieldOfView, Region
from hpcfit.recipes.options import Site


def check_sites(table: str, sites: Sequence[Site], view: FieldOfView) -> None:
    axes = view.positions(view.everywhere)
    for number, site in enumerate(sites, 1):
        position = site.centre if site.box is None else site.box
        if position is not None and len(position) != len(axes):
            raise InputError(f"{table}[{number}]: give one position for each of {len(axes)} axes")
        if not cells_of(site, view, view.everywhere).any():
            named = zip("xyz" if view.cloud else view.coordinates, axes, strict=True)
            spans = ", ".join(f"{name} {x.min():g} to {x.max():g}" for name, x in named)
            masked = "" if view.mask is None else ", within its mask"
            raise InputError(
                f"{table}[{number}]: it reaches no tissue, which spans {spans}{masked}"
            )


def cells_of(site: Site, view: FieldOfView, region: Region) -> np.ndarray:
    axes = view.positions(region)
    shape = [part.stop - part.start for part in region]
    inside = np.ones(shape, bool) if view.mask is None else view.mask[region]
    slack = 1e-4 * min(view.spacing, default=0)  # so that rounding does not decide a cell
    if site.centre and site.radius:
        squares = sum((x - c) ** 2 for x, c in zip(axes, site.centre, strict=False))
        inside = inside & (np.sqrt(squares) <= site.radius + slack)
    for x, (low, high) in zip(axes, site.box or (), strict=False):
        inside = inside & (low - slack <= x) & (x <= high + slack)
    return inside
