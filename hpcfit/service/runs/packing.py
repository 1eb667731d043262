"""A tree of dataclasses as plain data, for a checkpoint. Nothing is pickled.

The host's part is one array of bytes, as Orbax spends milliseconds on each array that it saves:
a line of JSON, and then the contents of the NumPy arrays that it points to.
"""

import dataclasses
import functools
import json
import math
import typing
from typing import Any

import jax
import numpy as np

HOST = "host"


def pack(value: Any) -> dict[str, Any]:
    """The host's bytes, and each array that is on the devices."""
    packed: dict[str, Any] = {}
    contents = bytearray()

    def plain(value: Any) -> Any:
        if dataclasses.is_dataclass(value):
            value = vars(value)
        if isinstance(value, dict):
            return {name: plain(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, jax.Array):
            packed[name := f"field{len(packed)}"] = value
            return {"$field": name}
        if isinstance(value, np.ndarray | np.generic):
            contents.extend(value.tobytes())
            return {"$array": [value.dtype.str, value.shape, len(contents) - value.nbytes]}
        return value

    line = json.dumps(plain(value)).encode()
    return packed | {HOST: np.frombuffer(line + b"\n" + contents, np.uint8)}


def unpack(packed: dict[str, Any]) -> Any:
    """With a dictionary in the place of each dataclass."""
    line, _, contents = packed[HOST].tobytes().partition(b"\n")

    def resolve(node: dict[str, Any]) -> Any:
        if "$array" in node:
            kind, shape, offset = node["$array"]
            return np.frombuffer(contents, kind, math.prod(shape), offset).reshape(shape).copy()[()]
        return packed[node["$field"]] if "$field" in node else node

    return json.loads(line, object_hook=resolve)


def rebuild(annotation: Any, value: Any) -> Any:
    """Turns dictionaries back into the dataclasses that the annotation names.

    Of a union, that is the first one which has all the keys.
    """
    kinds = _dataclasses_in(annotation)
    if not kinds or value is None:
        return value
    if isinstance(value, list):
        return [rebuild(annotation, item) for item in value]
    kind = next((kind for kind in kinds if value.keys() <= _hints(kind).keys()), kinds[0])
    return kind(**{name: rebuild(_hints(kind)[name], item) for name, item in value.items()})


_hints = functools.cache(typing.get_type_hints)


def _dataclasses_in(annotation: Any) -> list[Any]:
    if dataclasses.is_dataclass(annotation):
        return [annotation]
    return [kind for each in typing.get_args(annotation) for kind in _dataclasses_in(each)]
