"""Has Myokit parse a CellML file or one of its own, within limits. A script in it is never run."""

import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

from hpcfit import cache
from hpcfit.errors import InputError

MAX_DEPTH = 100
MAX_CALLS = 10**7  # of the parser's functions; ten Tusscher's model takes under 2% of this
TOO_DEEP = f"it is nested past the limit of {MAX_DEPTH} levels"


class _TooLong(BaseException):
    """Myokit would catch an Exception."""


def import_myokit() -> Any:
    try:
        return importlib.import_module("myokit")
    except (OSError, RuntimeError):  # it makes a folder in the home, which a node may not allow
        from unittest import mock

        with mock.patch.dict(os.environ, HOME=str(cache.cache_directory())):
            return importlib.import_module("myokit")


@contextlib.contextmanager
def within_limits() -> Iterator[None]:
    """Turns any failure of Myokit's into one message, and stops it if it goes on for too long.

    A few lines of nested functions can expand without end, so a file's size says little.
    """
    calls, earlier = iter(range(MAX_CALLS)), sys.gettrace()

    def count(*_: Any) -> None:
        if next(calls, None) is None:
            raise _TooLong

    try:
        with warnings.catch_warnings(action="ignore"):
            sys.settrace(count)
            yield
    except _TooLong:
        raise InputError(
            f"its equations expand past the limit of {MAX_CALLS:,} steps of the parser"
        ) from None
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"not a valid model: {cause[:300]}") from None
    finally:
        sys.settrace(earlier)


def parse(text: str) -> Any:
    """A valid myokit.Model. What the text holds decides its format, whatever the file's name."""
    text = text.lstrip() if text.lstrip().startswith("<") else text
    model = _cellml(text) if text.startswith("<") else import_myokit().parse(text)[0]
    if model is None:
        raise InputError("it has no [[model]] section")
    model.validate()
    return model


def _cellml(text: str) -> Any:
    from lxml import etree
    from myokit.formats import cellml
    from myokit.formats.cellml import v1, v2

    _check_xml(text)
    # The text is decoded already, whatever its declaration says.
    options = etree.XMLParser(encoding="utf-8", remove_comments=True, remove_pis=True)
    root = etree.fromstring(text.encode(), options)
    parsers = {cellml.NS_CELLML_1_0: v1, cellml.NS_CELLML_1_1: v1, cellml.NS_CELLML_2_0: v2}
    if (namespace := etree.QName(root).namespace) not in parsers:
        raise InputError("it is XML, but not CellML 1.0, 1.1 or 2.0")
    if root.find(f"{{{namespace}}}import") is not None:
        raise InputError("it imports other files; flatten it into one, as OpenCOR can")
    model = parsers[namespace].CellMLParser().parse(root)
    model.validate()
    return model.myokit_model()


def _check_xml(text: str) -> None:
    reader, depth = expat.ParserCreate("utf-8"), 0

    def descend(levels: int) -> None:
        nonlocal depth
        if (depth := depth + levels) > MAX_DEPTH:
            raise InputError(TOO_DEEP)

    def refuse_entity(name: str, *_: Any) -> None:
        raise InputError(f"it declares the XML entity '{name[:40]}'; write its text out instead")

    reader.StartElementHandler = lambda *_: descend(1)
    reader.EndElementHandler = lambda _: descend(-1)
    reader.EntityDeclHandler = refuse_entity
    reader.Parse(text.encode(), True)
