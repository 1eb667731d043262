"""Data-parallel training of any of the networks, a few steps at a time."""

import functools
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hpcfit.inference.stage import StageState
from hpcfit.priors import examples, phase_examples, varied_examples
from hpcfit.priors.diffusion import Prior
from hpcfit.priors.encoder import Encoder
from hpcfit.priors.phase_prior import PhasePrior
from hpcfit.priors.settings import TrainSettings

Network = Prior | PhasePrior | Encoder
KINDS: dict[str, Any] = {"prior": Prior, "phase-prior": PhasePrior, "encoder": Encoder}
Arrays = dict[str, Any]
AXIS = "examples"


@dataclass(kw_only=True)
class TrainState(StageState):
    arrays: Arrays  # the weights, their moving average, Adam's moments, the step and the loss


def untrained(settings: TrainSettings, seed: int) -> Network:
    key = jax.random.key(seed, impl="rbg")
    return eqx.filter_jit(KINDS[settings.network])(settings.width, settings.depth, key)


@dataclass(frozen=True, eq=False)
class Trainer:
    """Each example has its own random key, so the devices only change the rounding.

    The moving average of the weights is V-JEPA's target encoder, and the result of every kind.
    """

    settings: TrainSettings
    seed: int
    devices: Mesh

    @functools.cached_property
    def data(self) -> np.ndarray:
        usual = phase_examples if self.settings.network == "phase-prior" else examples
        source = varied_examples if self.settings.varied else usual
        return source.training_set(self.seed, self.settings.simulations)

    @functools.cached_property
    def _start(self) -> Network:
        network = untrained(self.settings, self.seed)
        if isinstance(network, Encoder):
            return network.scaled_to(jnp.asarray(self.data[:, :, 0]))
        return network

    def network(self, weights: Any) -> Network:
        arrays, rest = eqx.partition(self._start, eqx.is_array)
        return eqx.combine(ravel_pytree(arrays)[1](weights), rest)

    def begin(self) -> Arrays:
        weights = np.array(ravel_pytree(eqx.filter(self._start, eqx.is_array))[0])
        zeros = np.zeros_like(weights)
        moments = {"mean": zeros, "square": zeros, "step": np.int32(0), "loss": np.float32(0)}
        return {"weights": weights, "average": weights} | moments

    def advance(self, arrays: Arrays, steps: int) -> Arrays:
        # A compiled loop would be ten times slower: XLA's CPU convolutions do not run well in one.
        arrays = jax.device_put(arrays, self._everywhere)
        for _ in range(steps):
            arrays = self._train(arrays, self._placed_data)
        return {name: np.array(values.addressable_data(0)) for name, values in arrays.items()}

    @property
    def _everywhere(self) -> NamedSharding:
        return NamedSharding(self.devices, PartitionSpec())

    @functools.cached_property
    def _placed_data(self) -> Array:
        return jax.device_put(self.data, self._everywhere)

    @functools.cached_property
    def _train(self) -> Any:
        self.begin()  # builds the first network outside the trace
        same = PartitionSpec()
        return jax.jit(
            jax.shard_map(
                self._on_device, mesh=self.devices, in_specs=same, out_specs=same, check_vma=False
            )
        )

    def _on_device(self, old: Arrays, data: Array) -> Arrays:
        import optax  # which would slow the start of every fit

        settings, share = self.settings, self.settings.batch // self.devices.size
        warm_up = settings.steps // 25
        rate = optax.warmup_cosine_decay_schedule(0, settings.rate, warm_up, settings.steps)

        def loss(weights: Array, average: Array, step: Array) -> Array:
            numbers = jax.lax.axis_index(AXIS) * share + jnp.arange(share)
            key = jax.random.fold_in(jax.random.key(self.seed), step)
            keys = jax.vmap(functools.partial(jax.random.fold_in, key))(numbers)
            network: Any = self.network(weights)
            one = functools.partial(network.training_loss, self.network(average), data)
            return jax.vmap(one)(keys).mean()

        step = old["step"]
        value, gradient = jax.lax.pmean(
            jax.value_and_grad(loss)(old["weights"], old["average"], step), AXIS
        )
        gradient /= jnp.maximum(1, jnp.linalg.norm(gradient))
        moments = optax.ScaleByAdamState(step, old["mean"], old["square"])
        move, moments = optax.scale_by_adam(b2=0.99).update(gradient, moments)
        weights = old["weights"] - rate(step) * move
        memory: Any = self._start.memory
        if not isinstance(self._start, Encoder):  # an encoder that is its own target collapses
            memory = jnp.minimum(memory, (1 + step) / (10 + step))
        return {
            "weights": weights,
            "average": optax.incremental_update(weights, old["average"], 1 - memory),
            "mean": moments.mu,
            "square": moments.nu,
            "step": moments.count,
            "loss": old["loss"] + (value - old["loss"]) / jnp.minimum(step + 1, 50),
        }
