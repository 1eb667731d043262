"""How well a trained network does on simulations that no training has seen."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hpcfit.priors import examples, phase_examples
from hpcfit.priors.diffusion import Prior
from hpcfit.priors.encoder import CLIP, TOKENS, Encoder
from hpcfit.priors.phase_prior import PhasePrior, as_observed
from hpcfit.priors.scaling import prior_state

NOISE = 0.3
DENSITY = 10.0
TRIALS = 8  # for each simulation


def prior_scores(prior: Prior, count: int) -> dict[str, float]:
    """RMS errors in r; and the share of starts whose wave moves as the true one does."""
    errors, guessed, right = [], [], []
    for index in range(count):
        params, states = examples.example(0, index, unseen=True)
        (v, r), band = states[0], examples.BAND * examples.BINNING
        state = prior_state(prior, jnp.asarray(v), band, params, jax.random.key(index))
        errors.append(np.mean((np.asarray(state[1]) - r) ** 2))
        guessed.append(np.mean((v - r) ** 2))
        change = examples.run(state, params, 3)[-1, 0] - np.asarray(state[0])
        right.append(np.corrcoef(change.ravel(), (states[3, 0] - v).ravel())[0, 1] > 0.5)
    return {
        "error_in_r": float(np.sqrt(np.mean(errors))),
        "error_of_r_equals_v": float(np.sqrt(np.mean(guessed))),
        "travels_the_right_way": float(np.mean(right)),
    }


def phase_prior_scores(prior: PhasePrior, count: int) -> dict[str, float]:
    """RMS errors in z, with so many electrodes to a squared wavelength."""
    squares = []
    for index in range(count):
        example = jnp.float32(phase_examples.example(0, index, unseen=True))
        keys = jax.random.split(jax.random.key(index), 1 + TRIALS)
        given = as_observed(example, keys[0], DENSITY)
        drawn = np.asarray(prior.draw(given, keys[1:]))
        estimates = np.concatenate([given[None, ..., :2], drawn.mean(0)[None], drawn])
        errors = (estimates - np.asarray(example)[..., :2])[:, np.asarray(example[..., 2]) > 0]
        each = np.sum(errors**2, -1).mean(-1)
        squares.append([*each[:2], each[2:].mean()])
    names = "error_of_kriging", "error_of_the_mean_draw", "error_of_one_draw"
    return dict(zip(names, np.sqrt(np.mean(squares, 0)).tolist(), strict=True))


def encoder_scores(encoder: Encoder, blank: Encoder, count: int) -> dict[str, float]:
    """How often each loss puts the true clip nearer to a filmed one than its rivals.

    The rivals are the clip moved by a pixel, and the run from the same state with one parameter
    30% off. `blank` is an untrained encoder.
    """
    blank = eqx.tree_at(lambda e: (e.mean, e.deviation), blank, (encoder.mean, encoder.deviation))
    wins, tokens = [], []
    for index in range(count):
        params, states = examples.example(0, index, unseen=True)
        rng = np.random.default_rng(index)
        true = examples.binned(states[1 : CLIP + 1, 0])
        for key in jax.random.split(jax.random.key(index), TRIALS):
            name = str(rng.choice(list(examples.RANGES)))
            wrong = dict(params) | {name: params[name] * rng.choice([0.7, 1.3])}
            rival = examples.binned(examples.run(jnp.asarray(states[0]), wrong, CLIP)[:, 0])
            moved = np.roll(true, rng.choice([-1, 1]), rng.choice([1, 2]))
            y, x = rng.integers(1, true.shape[-1] - examples.CROP, 2)
            clips = np.stack([true, moved, rival])[
                ..., y : y + examples.CROP, x : x + examples.CROP
            ]
            distances = np.asarray(_distances(encoder, blank, clips, key))
            wins.append(distances[:, :1] < distances[:, 1:])
            tokens.append(np.asarray(_tokens(encoder, clips[0])))
    rates = np.mean(wins, 0)
    scores = {
        f"{loss}_beats_{rival}": float(rates[row, column])
        for row, loss in enumerate(("trained", "untrained", "pixel"))
        for column, rival in enumerate(("shifted", "wrong_parameter"))
    }
    # A collapsed encoder gives each position the same features, whatever it is shown.
    varying = (tokens - np.mean(tokens, 0)).reshape(len(tokens) * TOKENS, -1)
    spectrum = np.linalg.svd(varying, compute_uv=False)
    shares = spectrum / spectrum.sum() + 1e-12
    rank = float(np.exp(-shares @ np.log(shares)))
    return scores | {"variance_from_input": float(varying.var()), "effective_rank": rank}


_tokens = eqx.filter_jit(Encoder.tokens)


@eqx.filter_jit
def _distances(encoder: Encoder, blank: Encoder, clips: Any, key: jax.Array) -> jax.Array:
    filmed = examples.as_filmed(clips[0], key, NOISE)
    learned = [jax.vmap(e.distance, (0, None))(clips, filmed) for e in (encoder, blank)]
    return jnp.stack([*learned, jnp.mean((clips - filmed) ** 2, (1, 2, 3))])
