"""Writes a result, a forecast or particles as a VTK time series, for ParaView."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import netCDF4
import numpy as np

from hpcfit.atomic import write_text
from hpcfit.errors import InputError
from hpcfit.io.vtk import vtk
from hpcfit.service.runs.directory import RunDirectory

numpy_to_vtk = vtk("util.numpy_support.numpy_to_vtk")


def export_series(source: Path, out: Path, every: int) -> int:
    """`out` is a .pvd file, and its frames go in a folder beside it. Returns how many."""
    path = RunDirectory(source).result if source.is_dir() else source
    if out.suffix.lower() != ".pvd" or out.is_dir():
        raise InputError(f"{out}: --out should name a .pvd file")
    try:
        file = netCDF4.Dataset(path)
    except OSError:
        raise InputError(f"{source}: name a finished run, or a .nc file from hpcfit") from None
    with file:
        space = (
            ("point",)
            if "position" in file.variables
            else tuple(n for n in "zyx" if n in file.variables)
        )
        if not space:
            raise InputError(f"{path}: it has no positions and no x, y or z to draw on")
        times = file["time"][:] if "time" in file.variables else [0.0]
        folder, collection = out.with_suffix(""), ElementTree.Element("Collection")
        folder.mkdir(parents=True, exist_ok=True)
        for frame in range(0, len(times), every):
            data, writer = _points(file) if space == ("point",) else _image(file, space)
            for name, variable in file.variables.items():
                if variable.dimensions in (
                    space,
                    ("time", *space),
                    (*space, "xyz"),
                ) and name not in (*space, "position"):
                    values = variable[frame] if "time" in variable.dimensions else variable[:]
                    flat = np.ma.filled(values.astype(np.float32), np.nan).reshape(
                        data.GetNumberOfPoints(), -1
                    )
                    array = numpy_to_vtk(flat, deep=True)
                    array.SetName(name)
                    data.GetPointData().AddArray(array)
            data.GetPointData().SetActiveScalars("v")
            name = f"{frame:06d}.{writer.GetDefaultFileExtension()}"
            writer.SetInputData(data)
            writer.SetFileName(str(folder / name))
            if not writer.Write():
                raise OSError(f"{folder / name}: cannot write it; the disk may be full")
            ElementTree.SubElement(
                collection, "DataSet", timestep=f"{times[frame]:.9g}", file=f"{folder.name}/{name}"
            )
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    root.append(collection)
    write_text(out, ElementTree.tostring(root, "unicode"))
    return len(collection)


def _points(file: Any) -> tuple[Any, Any]:
    position = np.asarray(file["position"][:], float)
    data = vtk("vtkCommonDataModel.vtkPolyData")()
    points = vtk("vtkCommonCore.vtkPoints")()
    vertices = vtk("vtkCommonDataModel.vtkCellArray")()
    points.SetData(numpy_to_vtk(np.pad(position, ((0, 0), (0, 3 - position.shape[1]))), deep=True))
    numbers = np.arange(len(position) + 1)
    vertices.SetData(numpy_to_vtk(numbers, deep=True), numpy_to_vtk(numbers[:-1], deep=True))
    data.SetPoints(points)
    data.SetVerts(vertices)
    return data, vtk("vtkIOXML.vtkXMLPolyDataWriter")()


def _image(file: Any, space: tuple[str, ...]) -> tuple[Any, Any]:
    axes = [np.asarray(file[name][:]) if name in space else np.zeros(1) for name in "xyz"]
    data = vtk("vtkCommonDataModel.vtkImageData")()
    data.SetDimensions(*map(len, axes))
    data.SetOrigin(*(x[0] for x in axes))
    data.SetSpacing(*(x[1] - x[0] if len(x) > 1 else 1 for x in axes))
    return data, vtk("vtkIOXML.vtkXMLImageDataWriter")()
