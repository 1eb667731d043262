"""Cell kinetics. Any file here that defines `MODEL` is found by its name."""

import functools
import importlib
import pkgutil

from hpcfit.errors import InputError, suggestion
from hpcfit.models.calcium import CALCIUM
from hpcfit.models.contraction import TENSION
from hpcfit.models.equations import Rates
from hpcfit.models.model import Model
from hpcfit.models.tracing import traced

FOLLOWERS = (TENSION, CALCIUM)
FOLLOWERS_PARAMETERS = tuple(p for follower in FOLLOWERS for p in follower.parameters)


@functools.cache
def all_models() -> dict[str, Model]:
    files = pkgutil.iter_modules(__path__)
    modules = (importlib.import_module(f"{__name__}.{file.name}") for file in files)
    return {module.MODEL.name: module.MODEL for module in modules if hasattr(module, "MODEL")}


def get_model(name: str) -> Model:
    if name not in all_models():
        raise InputError(f"unknown model '{name}'; {suggestion(name, all_models())}")
    return all_models()[name]


def check_own_name(model: Model, where: str) -> None:
    if model.name in ("auto", *all_models()):
        raise InputError(f"{where}: the name '{model.name}' is taken; give your model another")


def checked_model(model: Model | str) -> Model:
    if isinstance(model, str):
        return get_model(model)
    if not isinstance(model, Model):
        raise InputError(f"model: give a name or an hpcfit.Model, and not a {type(model).__name__}")
    is_data = isinstance(model.rates, Rates)  # which no global can change
    return model if is_data or model in all_models().values() else traced(model)
