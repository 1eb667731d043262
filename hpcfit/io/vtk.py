"""VTK's classes, from cvista, a build of it without rendering, or else from VTK itself.

meshio would be smaller still, but it reads neither VTP nor legacy POLYDATA.
"""

import importlib
import importlib.util
from typing import Any


def vtk(name: str) -> Any:
    """A class or function, as "module.name"."""
    package = "cvista" if importlib.util.find_spec("cvista") else "vtkmodules"
    module, _, member = name.rpartition(".")
    return getattr(importlib.import_module(f"{package}.{module}"), member)
