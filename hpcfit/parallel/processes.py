"""What the processes of one fit must agree on. With one process, nothing is sent."""

import contextlib
import json
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from hpcfit.errors import FitError, InputError


def is_leader() -> bool:
    return jax.process_index() == 0


def any_process(*flags: bool) -> list[bool]:
    if jax.process_count() == 1:
        return list(flags)
    return np.any(multihost_utils.process_allgather(np.array(flags)), 0).tolist()


def from_leader(decide: Callable[[], Any]) -> Any:
    """Process 0's JSON-like answer, or its failure, on every process."""
    if jax.process_count() == 1:
        return decide()
    message: dict[str, Any] = {}
    if is_leader():
        try:
            message = {"answer": decide()}
        except (InputError, FitError, OSError) as error:
            message = {"error": str(error), "input": isinstance(error, InputError)}
    content = np.frombuffer(json.dumps(message).encode(), np.uint8)
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(content))))
    # A few fixed sizes, as each one is compiled.
    padded = np.resize(content, 1 << max(10, size.bit_length()))
    received = np.asarray(multihost_utils.broadcast_one_to_all(padded), np.uint8)
    message = json.loads(received[:size].tobytes())
    if "error" in message:
        raise (InputError if message["input"] else FitError)(message["error"])
    return message["answer"]


@contextlib.contextmanager
def on_leader(context: Callable[[], contextlib.AbstractContextManager[Any]]) -> Iterator[Any]:
    """A context that process 0 alone enters; the others get None, or its failure to enter."""
    with contextlib.ExitStack() as stack:
        entered: list[Any] = []
        from_leader(lambda: entered.append(stack.enter_context(context())))
        yield entered[0] if entered else None
