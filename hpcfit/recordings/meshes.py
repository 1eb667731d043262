"""Reads a heart's surface with VTK."""

import importlib
import multiprocessing
from collections.abc import Mapping, Sequence
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import InputError, suggestion
from hpcfit.tissue.cloud import Face
from hpcfit.tissue.heart.surface import Surface

MAX_BYTES = 2**30
READERS = {
    ".stl": ("vtkIOGeometry", "vtkSTLReader"),
    ".obj": ("vtkIOGeometry", "vtkOBJReader"),
    ".ply": ("vtkIOPLY", "vtkPLYReader"),
    ".vtk": ("vtkIOLegacy", "vtkDataSetReader"),
    ".vtp": ("vtkIOXML", "vtkXMLPolyDataReader"),
}


def read_surface(
    path: Path, labels: str | None = None, meaning: Mapping[Face, Sequence[int]] | None = None
) -> Surface:
    """`labels` names a point or cell array, and `meaning` lists its values for each face."""
    # In a process of its own, as some of VTK's readers crash on a truncated file.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            vertices, triangles, values = pool.submit(_read_arrays, path, labels).result()
        except BrokenProcessPool:
            raise InputError(f"{path}: truncated or damaged; export it again") from None
    faces = None if values is None else _as_faces(f"{path}: {labels}", values, meaning or {})
    surface = Surface(vertices, triangles, faces).welded()
    surface.check_closed(str(path))
    return surface


def _read_arrays(
    path: Path, labels: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Vertices, triangles, and each triangle's label."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    mesh = _triangles(path)
    vertices = vtk_to_numpy(mesh.GetPoints().GetData()).astype(float)
    triangles = vtk_to_numpy(mesh.GetPolys().GetConnectivityArray()).reshape(-1, 3).astype(int)
    if not (
        np.isfinite(vertices).all() and 0 <= triangles.min() <= triangles.max() < len(vertices)
    ):
        raise InputError(f"{path}: truncated or damaged; export it again")
    values = None
    if labels:
        tables = mesh.GetPointData(), mesh.GetCellData()
        known = [t.GetArrayName(i) for t in tables for i in range(t.GetNumberOfArrays())]
        if labels not in known:
            hint = suggestion(labels, filter(None, known)) if known else "it has none"
            raise InputError(f"{path}: no array '{labels}' (--labels); {hint}")
        if on_points := tables[0].GetArray(labels):
            values = np.sort(vtk_to_numpy(on_points)[triangles], 1)[:, 1]  # two corners decide
        else:
            values = vtk_to_numpy(tables[1].GetArray(labels))
    return vertices, triangles, values


def _as_faces(where: str, values: np.ndarray, meaning: Mapping[Face, Sequence[int]]) -> np.ndarray:
    """Whatever is neither epicardium nor endocardium is base."""
    faces = np.full(len(values), Face.BASE)
    for face, flag in ((Face.EPICARDIUM, "--epi"), (Face.ENDOCARDIUM, "--endo")):
        if not meaning.get(face) or not np.isin(meaning[face], values).all():
            present = ", ".join(f"{value:g}" for value in np.unique(values)[:12])
            raise InputError(f"{where} holds {present}; say which of these is {flag}")
        faces[np.isin(values, meaning[face])] = face
    return faces


def _triangles(path: Path) -> Any:
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkFiltersCore import vtkTriangleFilter
    from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

    if not path.is_file():
        raise InputError(
            f"{path}: no such file; name a mesh, or 'biventricle' for the built-in one"
        )
    if path.suffix.lower() not in READERS:
        raise InputError(f"{path}: unknown file type; meshes are {', '.join(READERS)}")
    if not 0 < path.stat().st_size <= MAX_BYTES:
        raise InputError(f"{path}: the file is empty, or past the limit of 1 GB")
    complaints = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(complaints)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    module, name = READERS[path.suffix.lower()]
    reader = getattr(importlib.import_module(f"vtkmodules.{module}"), name)()
    reader.SetFileName(str(path))
    if path.suffix.lower() == ".vtk":
        reader.ReadAllScalarsOn()
    reader.Update()
    found = reader.GetOutput()
    if "ERROR" in complaints.GetOutput() or not found or not found.GetNumberOfCells():
        raise InputError(f"{path}: truncated or damaged, or it holds no surface; export it again")
    outside, triangles = vtkGeometryFilter(), vtkTriangleFilter()
    outside.SetInputData(found)
    triangles.SetInputConnection(outside.GetOutputPort())
    triangles.PassVertsOff()
    triangles.PassLinesOff()
    triangles.Update()
    if not triangles.GetOutput().GetNumberOfPolys():
        raise InputError(f"{path}: it holds points or lines, and no surface")
    return triangles.GetOutput()
