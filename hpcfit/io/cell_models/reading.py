"""Opens a model file."""

import functools
import os
import runpy
import sys
import traceback
from pathlib import Path

from hpcfit.errors import InputError
from hpcfit.io.cell_models import is_code, names_a_file, parsing, translating
from hpcfit.models import check_own_name, checked_model, get_model
from hpcfit.models.ionic import ionic_model
from hpcfit.models.model import Model
from hpcfit.text_files import read_text

MAX_BYTES = 2**22


def read_model(path: str | os.PathLike[str]) -> Model:
    """The cell model in a CellML, Myokit or Python file.

    A CellML or Myokit model runs in ms and mV, without its own stimulus. Its constants are its
    parameters, in the file's units, and "D" is added. A Python file is executed, and must define
    `MODEL`.

    Example:
        model = hpcfit.read_model("beeler_reuter_model_1977.cellml")
        simulation = hpcfit.Simulation(model, hpcfit.Grid((128, 128), spacing=0.25))
    """
    path = Path(path)
    text = read_text(path, MAX_BYTES)
    if is_code(path.name):
        return _executed(path.absolute(), text)
    try:
        return _ionic(path.stem, text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def named_model(name: str) -> Model:
    """A built-in one, or a file's."""
    if not names_a_file(name):
        return get_model(name)
    check_own_name(model := read_model(name), name)
    return model


@functools.lru_cache(maxsize=8)
def _ionic(name: str, text: str) -> Model:
    parsing.import_myokit()
    with parsing.within_limits():
        equations = translating.equations_of(parsing.parse(text))
    return ionic_model(name, equations)


@functools.lru_cache(maxsize=8)
def _executed(path: Path, _: str) -> Model:
    """Once for each content of the file."""
    try:
        model = runpy.run_path(str(path)).get("MODEL")
        if not isinstance(model, Model):
            raise InputError("it should define MODEL, an hpcfit.Model")
        return checked_model(model)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"{path}: {_line(path)}{type(error).__name__}: {error}") from None


def _line(path: Path) -> str:
    """The last line of this file that the present exception passed through."""
    frames = traceback.extract_tb(sys.exc_info()[2])
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    return f"line {lines[-1]}: " if lines else ""
