"""The model on cells finer than the pixels, as the filter runs it and a camera sees it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from hpcfit.forcing.forcing import Forcing
from hpcfit.geometry.fibre_map import with_fibre_map
from hpcfit.geometry.geometry import Geometry
from hpcfit.measurements.imaging import PARTS, image
from hpcfit.models.parameters import Params
from hpcfit.numerics.filters import overlaps
from hpcfit.numerics.separable import along_both
from hpcfit.solvers.simulation import Simulation, Times, rollout


class Lanes(NamedTuple):
    """What sets apart the runs that go side by side: the estimate, the probes, the members."""

    params: Any  # a vector of them all
    optics: Any
    fibres: Any


class Sheet(eqx.Module):
    """A simulation with `cells` along each pixel's side, which takes `steps` a frame.

    `pixels` know where each electrode lies beside its own. `factors` multiply each cell's D.
    """

    simulation: Simulation
    pixels: Geometry
    forcing: tuple[Forcing, ...]
    steps: Any
    names: tuple[str, ...] = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    factors: Any = None

    def params(self, lane: Lanes) -> Params:
        named = dict(zip(self.names, lane.params, strict=True))
        if self.factors is not None:
            named["D"] *= self.factors
            named |= {"D_ani": named["D_ani"] * self.factors} if "D_ani" in named else {}
        return with_fibre_map(named, lane.fibres, self.simulation.geometry.shape)

    def advance(self, state: Array, lane: Lanes, frame: Any, parts: int) -> tuple[Array, Array]:
        """From half an interval before the frame, by so many parts of one. Also v after each."""
        times = Times(self.dt / PARTS, parts, self.steps // PARTS, PARTS * frame - PARTS // 2)
        return rollout(
            self.simulation,
            self.params(lane),
            state,
            times,
            forcing=self.forcing,
            output=lambda part: part.predicted[0],
            for_gradient=False,
        )

    def taken_from(self, other: "Sheet", values: Array) -> Array:
        """Values on another sheet's cells, along the last two axes, as they are on this one's."""
        if other.cells == self.cells:
            return values
        centres = zip(other._centres, self._centres, strict=True)
        weights = [overlaps(*pair, 1 / other.cells, 1 / self.cells) for pair in centres]
        if (tissue := other.simulation.geometry.mask) is None:
            return along_both(values, *weights)
        # Other cells count only where there is no tissue at all.
        share = jnp.where(tissue, 1, 1e-6).astype(values.dtype)[(None,) * (values.ndim - 2)]
        return along_both(values * share, *weights) / along_both(share, *weights)

    @property
    def _centres(self) -> list[np.ndarray]:
        """Of the cells along each axis, in pixels."""
        return [(np.arange(n * self.cells) + 0.5) / self.cells for n in self.pixels.shape]


def expose(shared: tuple[Sheet, Any], state: Array, lane: Lanes) -> tuple[Array, Array]:
    """One lane's state after a frame, and what the camera would have recorded."""
    sheet, frame = shared
    later, voltage = sheet.advance(state, lane, frame, PARTS)
    samples = jnp.concatenate([state[:1], voltage])
    picture = image(samples, sheet.simulation.geometry, sheet.cells, lane.optics)
    return later, sheet.pixels.sample(picture)


def expose_in_halves(
    shared: tuple[Sheet, Any], state: Array, lane: Lanes
) -> tuple[tuple[Array, Array], Array]:
    """The same, after the state at the frame's own time."""
    later, picture = expose(shared, state, lane)
    return (shared[0].advance(state, lane, shared[1], PARTS // 2)[0], later), picture
