"""Uses the networks on a grid of any size, by resampling it to the scale that they know."""

import jax
import jax.numpy as jnp
from jax import Array

from hpcfit.models.parameters import Params
from hpcfit.priors.diffusion import Prior
from hpcfit.priors.examples import BAND, hidden_unit

SIDES = (16, 256)


def network_shape(shape: tuple[int, ...], band: float) -> tuple[int, ...]:
    """For a sheet whose excited bands are `band` cells long."""
    zoom = min(max(BAND / band, SIDES[0] / min(shape)), SIDES[1] / max(shape))
    return tuple(max(4, round(n * zoom)) for n in shape)


def resampled(frames: Array, shape: tuple[int, ...]) -> Array:
    return jax.image.resize(frames, (*frames.shape[:-2], *shape), "linear")


def prior_state(
    prior: Prior, image: Array, band: float, params: Params, key: Array, edit: bool = True
) -> Array:
    """An Aliev-Panfilov state, (v, r), that looks like the image."""
    small = resampled(image, network_shape(image.shape, band))
    v, r = resampled(prior.state_for(small, key, edit), image.shape)
    return jnp.stack([v if edit else image, r * hidden_unit(params)])
