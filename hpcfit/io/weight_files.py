"""A network as one .npz file of plain arrays, with its recipe and scores."""

import functools
import json
import zipfile
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hpcfit.atomic import replacing
from hpcfit.errors import InputError
from hpcfit.priors.settings import TrainSettings
from hpcfit.priors.training import Network, untrained

FORMAT_VERSION = 1
SHIPPED = Path(__file__).parents[1] / "priors" / "weights"


def save_network(path: Path, network: Network, notes: dict[str, Any]) -> None:
    """`notes` holds the recipe under "train", and anything else worth knowing."""
    leaves = jax.tree.leaves_with_path(eqx.filter(network, eqx.is_array))
    arrays: dict[str, Any] = {jax.tree_util.keystr(key): np.asarray(x) for key, x in leaves}
    text = json.dumps({"format_version": FORMAT_VERSION} | notes)
    with replacing(path) as partial:
        np.savez(partial, notes=np.frombuffer(text.encode(), np.uint8), **arrays)


def load_network(kind: str, path: str | None = None) -> Any:
    """The network of this kind in this file, or else the one that comes with hpcfit."""
    file = Path(path) if path else SHIPPED / f"{kind}.npz"
    if not file.is_file():
        raise InputError(f"{file}: no such file; name the weights.npz of 'hpcfit train {kind}'")
    return _load(kind, file, file.stat().st_mtime_ns)


@functools.lru_cache(maxsize=4)
def _load(kind: str, file: Path, _: int) -> Network:
    try:
        with np.load(file, allow_pickle=False) as arrays:
            notes = json.loads(arrays["notes"].tobytes())
            if notes["format_version"] != FORMAT_VERSION:
                raise InputError(f"{file}: these weights need a later release of hpcfit")
            settings = TrainSettings.model_validate(notes["train"])
            if settings.network != kind:
                raise InputError(f"{file}: it holds the {settings.network}, and not the {kind}")

            def stored(key: Any, leaf: Any) -> Any:
                if not isinstance(leaf, jax.ShapeDtypeStruct):
                    return leaf
                return jnp.asarray(arrays[jax.tree_util.keystr(key)].reshape(leaf.shape))

            return jax.tree.map_with_path(stored, eqx.filter_eval_shape(untrained, settings, 0))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{file}: damaged, or not written by 'hpcfit train'") from None
