"""Reads a heart's surface from a mesh file."""

import multiprocessing
import re
from collections.abc import Mapping, Sequence
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from hpcfit.errors import InputError, suggestion
from hpcfit.geometry.anatomy.shapes import check_closed
from hpcfit.geometry.anatomy.surface import Surface
from hpcfit.geometry.cloud import Face
from hpcfit.io.vtk import vtk

MAX_BYTES = 2**30
COMPLAINT = re.compile(r"\(\w+\): ([ -~]{1,200})")  # what follows the reader's address
READERS = {
    ".stl": "vtkIOGeometry.vtkSTLReader",
    ".obj": "vtkIOGeometry.vtkOBJReader",
    ".ply": "vtkIOPLY.vtkPLYReader",
    ".vtk": "vtkIOLegacy.vtkDataSetReader",
    ".vtp": "vtkIOXML.vtkXMLPolyDataReader",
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
            raise _damaged(path, "it crashed the reader") from None
    faces = None if values is None else _as_faces(f"{path}: {labels}", values, meaning or {})
    surface = Surface(vertices, triangles, faces).welded()
    if not len(surface.triangles):
        raise InputError(f"{path}: none of its triangles has an area; export it again")
    check_closed(surface, str(path))
    return surface


def _read_arrays(
    path: Path, labels: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Vertices, triangles, and each triangle's label."""
    mesh, vtk_to_numpy = _triangles(path), vtk("util.numpy_support.vtk_to_numpy")
    vertices = vtk_to_numpy(mesh.GetPoints().GetData()).astype(float)
    triangles = vtk_to_numpy(mesh.GetPolys().GetConnectivityArray()).reshape(-1, 3).astype(int)
    if not np.isfinite(vertices).all():
        raise _damaged(path, "a point's position is not finite")
    if not 0 <= triangles.min() <= triangles.max() < len(vertices):
        raise _damaged(path, "a cell names a point that does not exist")
    values = None
    if labels:
        tables = mesh.GetPointData(), mesh.GetCellData()
        known = [t.GetArrayName(i) for t in tables for i in range(t.GetNumberOfArrays())]
        if labels not in known:
            hint = suggestion(labels, filter(None, known)) if known else "it has none"
            raise InputError(f"{path}: no array '{labels}' (--labels); {hint}")
        on_points = tables[0].GetArray(labels)
        array = on_points or tables[1].GetArray(labels)
        if not array or array.GetNumberOfComponents() != 1:
            raise InputError(f"{path}: '{labels}' (--labels) is not one number a point or a cell")
        values = vtk_to_numpy(array)
        if on_points:
            values = np.sort(values[triangles], 1)[:, 1]  # two corners decide
    return vertices, triangles, values


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: truncated or damaged ({cause}); export it again")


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
    if not path.is_file():
        raise InputError(
            f"{path}: no such file; name a mesh, or 'biventricle' for the built-in one"
        )
    if path.suffix.lower() not in READERS:
        raise InputError(f"{path}: unknown file type; meshes are {', '.join(READERS)}")
    if not 0 < path.stat().st_size <= MAX_BYTES:
        raise InputError(f"{path}: the file is empty, or past the limit of 1 GB")
    complaints = vtk("vtkCommonCore.vtkStringOutputWindow")()
    logger = vtk("vtkCommonCore.vtkLogger")
    vtk("vtkCommonCore.vtkOutputWindow").SetInstance(complaints)
    logger.SetStderrVerbosity(logger.VERBOSITY_OFF)
    reader = vtk(READERS[path.suffix.lower()])()
    reader.SetFileName(str(path))
    if path.suffix.lower() == ".vtk":
        reader.ReadAllScalarsOn()
    reader.Update()
    found = reader.GetOutput()
    # A complaint quotes the file, so it need not be valid text.
    said = complaints.GetOutput()
    said = said.decode(errors="replace") if isinstance(said, bytes) else said
    if "ERROR" in said or not found or not found.GetNumberOfCells():
        first = COMPLAINT.search(said)
        raise _damaged(path, first[1].rstrip(" .!") if first else "it holds no surface")
    outside = vtk("vtkFiltersGeometry.vtkGeometryFilter")()
    triangles = vtk("vtkFiltersCore.vtkTriangleFilter")()
    outside.SetInputData(found)
    triangles.SetInputConnection(outside.GetOutputPort())
    triangles.PassVertsOff()
    triangles.PassLinesOff()
    triangles.Update()
    if not triangles.GetOutput().GetNumberOfPolys():
        raise InputError(f"{path}: it holds points or lines, and no surface")
    return triangles.GetOutput()
