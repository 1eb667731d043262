"""Particles for tests: lattices, and a small hollow heart."""

import netCDF4
import numpy as np

from hpcfit.geometry.cloud import Cloud
from hpcfit.io.particle_files import write_cloud


def block(counts, spacing, fibre=(1, 0, 0), jitter=0.0):
    """A cell-centred lattice from the origin, flat if `counts` has two axes."""
    position = spacing * (np.indices(counts).reshape(len(counts), -1).T + 0.5)
    position += jitter * spacing * np.random.default_rng(0).uniform(-1, 1, position.shape)
    position, count = np.pad(position, ((0, 0), (0, 3 - len(counts)))), len(position)
    fibres = np.tile(np.divide(fibre, np.linalg.norm(fibre)), (count, 1))
    top = position[:, 2] > position[:, 2].max() - spacing / 2
    volume = spacing ** len(counts)
    cloud = Cloud(position, volume, fibres, 1.0 * top, np.uint8(2) * top, np.arange(count))
    return cloud.in_spatial_order()


def save(path, cloud):
    with netCDF4.Dataset(path, "w") as file:
        write_cloud(file, cloud)
    return path


def cup(outer=10.0, inner=6.5, around=40, down=12):
    """A hemispherical shell below z = 0: vertices, triangles, and 1, 2, 3 for base, out, in."""
    polar = np.linspace(0, np.pi / 2, down)
    profile = [
        (r * np.sin(a), -r * np.cos(a))
        for r, angles in ((outer, polar), (inner, polar[::-1]))
        for a in angles
    ]
    turn = 2 * np.pi * np.arange(around) / around
    vertices = np.array([[r * np.cos(t), r * np.sin(t), z] for r, z in profile for t in turn])
    triangles, labels = [], []
    for ring in range(len(profile) - 1):
        for i in range(around):
            a, b = ring * around + i, ring * around + (i + 1) % around
            triangles += [[a, b, b + around], [a, b + around, a + around]]
            labels += 2 * [1 if ring == down - 1 else 2 if ring < down else 3]
    return vertices, np.array(triangles), np.array(labels)


def write_mesh(path, vertices, triangles, labels=None):
    from vtkmodules import vtkIOGeometry, vtkIOLegacy, vtkIOPLY, vtkIOXML
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData

    mesh, points, cells = vtkPolyData(), vtkPoints(), vtkCellArray()
    points.SetData(numpy_to_vtk(vertices, deep=True))
    cells.SetData(3, numpy_to_vtk(triangles.ravel(), deep=True))
    mesh.SetPoints(points)
    mesh.SetPolys(cells)
    if labels is not None:
        array = numpy_to_vtk(labels, deep=True)
        array.SetName("class")
        mesh.GetCellData().AddArray(array)
    writer = {
        ".stl": vtkIOGeometry.vtkSTLWriter,
        ".obj": vtkIOGeometry.vtkOBJWriter,
        ".ply": vtkIOPLY.vtkPLYWriter,
        ".vtk": vtkIOLegacy.vtkPolyDataWriter,
        ".vtp": vtkIOXML.vtkXMLPolyDataWriter,
    }[path.suffix]()
    writer.SetFileName(str(path))
    writer.SetInputData(mesh)
    assert writer.Write()
    return path
