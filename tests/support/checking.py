"""The checker behind jaxtyping's import hook."""

from typing import Self

from beartype import BeartypeConf, beartype


def checked(function):
    """An int passes for a float, as it does in mypy. beartype cannot take a lone method's Self."""
    if function.__annotations__.get("return") is Self:
        return function
    return beartype(function, conf=BeartypeConf(is_pep484_tower=True))
