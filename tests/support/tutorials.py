"""Runs the code of a page in docs/ as a reader would."""

import re
import runpy

from support.cases import ROOT


def blocks(page):
    """Each fenced block's language, the file that it is to be saved as, and its text."""
    text = (ROOT / "docs" / page).read_text()
    return re.findall(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', text, re.M | re.S)


def save_files(page, folder):
    for _, name, text in blocks(page):
        if name:
            (folder / name).write_text(text)


def commands(page, language):
    return [text for kind, name, text in blocks(page) if kind == language and not name]


def run_python(page, folder):
    """Returns the names that it defines."""
    (folder / "tutorial.py").write_text("\n".join(commands(page, "python")))
    return runpy.run_path(str(folder / "tutorial.py"))
