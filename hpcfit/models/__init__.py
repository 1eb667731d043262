"""Cell kinetics. Any file here that defines `MODEL` is found by its name."""

import functools
import importlib
import pkgutil

from hpcfit.errors import InputError, suggestion
from hpcfit.models.model import Model


@functools.cache
def all_models() -> dict[str, Model]:
    files = pkgutil.iter_modules(__path__)
    modules = (importlib.import_module(f"{__name__}.{file.name}") for file in files)
    return {module.MODEL.name: module.MODEL for module in modules if hasattr(module, "MODEL")}


def get_model(name: str) -> Model:
    if name not in all_models():
        raise InputError(f"unknown model '{name}'; {suggestion(name, all_models())}")
    return all_models()[name]
