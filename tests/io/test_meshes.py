"""Mesh files and time series, against the writers and readers of Kitware's own VTK."""

import itertools
import struct
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
import vtk
import xarray
from support.cases import shared_data
from support.clouds import cup
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy

from hpcfit import InputError
from hpcfit.io.meshes import _read_arrays, read_surface
from hpcfit.service.exporting import export_series

FORMATS = {
    ".stl": (vtk.vtkSTLWriter, vtk.vtkSTLReader),
    ".obj": (vtk.vtkOBJWriter, vtk.vtkOBJReader),
    ".ply": (vtk.vtkPLYWriter, vtk.vtkPLYReader),
    ".vtk": (vtk.vtkDataSetWriter, vtk.vtkDataSetReader),
    ".vtp": (vtk.vtkXMLPolyDataWriter, vtk.vtkXMLPolyDataReader),
}
TEXT, BINARY = dict(FileType=vtk.VTK_ASCII), dict(FileType=vtk.VTK_BINARY)
LEGACY = [kind | dict(FileVersion=version) for kind in (TEXT, BINARY) for version in (42, 51)]
XML_ENCODINGS = [dict(DataMode=1), *(dict(DataMode=2, EncodeAppendedData=on) for on in (0, 1))]
XML = [dict(DataMode=0)] + [
    encoding | dict(CompressorType=compressor, HeaderType=header, ByteOrder=order, BlockSize=256)
    for encoding, compressor, header, order in itertools.product(
        XML_ENCODINGS, range(4), (32, 64), (0, 1)
    )
]
VARIANTS = [
    *((".stl", options) for options in (TEXT, BINARY)),
    (".obj", {}),
    *((".ply", o) for o in (TEXT, BINARY | dict(DataByteOrder=0), BINARY | dict(DataByteOrder=1))),
    *((".vtk", options) for options in LEGACY),
    *((".vtp", options) for options in XML),
]
PYRAMID = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 1]])
PYRAMID_FACES = [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]


def write(path, data, **options):
    writer = FORMATS[path.suffix][0]()
    writer.SetFileName(str(path))
    if isinstance(data, vtk.vtkAlgorithm):
        writer.SetInputConnection(data.GetOutputPort())
    else:
        writer.SetInputData(data)
    for name, value in options.items():
        getattr(writer, f"Set{name}")(value)
    assert writer.Write()
    return path


def filtered(data, *filters):
    for step in filters:
        step.SetInputData(data)
        step.Update()
        data = step.GetOutput()
    return data


def as_vtk_reads(path, labels):
    reader = FORMATS[path.suffix][1]()
    reader.SetFileName(str(path))
    if path.suffix == ".vtk":
        reader.ReadAllScalarsOn()
    reader.Update()
    triangulation = vtk.vtkTriangleFilter()
    triangulation.PassVertsOff()
    triangulation.PassLinesOff()
    mesh = filtered(reader.GetOutput(), vtk.vtkGeometryFilter(), triangulation)
    triangles = vtk_to_numpy(mesh.GetPolys().GetConnectivityArray()).reshape(-1, 3)
    values = None
    if labels and (on_points := mesh.GetPointData().GetArray(labels)):
        values = np.median(vtk_to_numpy(on_points)[triangles], 1)
    elif labels:
        values = vtk_to_numpy(mesh.GetCellData().GetArray(labels))
    return vtk_to_numpy(mesh.GetPoints().GetData()).astype(float), triangles, values


def assert_reads_as_vtk(path, labels=None):
    """In the same order too, as the order of the triangles seeds the particles."""
    for found, expected in zip(_read_arrays(path, labels), as_vtk_reads(path, labels), strict=True):
        np.testing.assert_array_equal(found, expected)


def with_points(data, positions):
    points = vtk.vtkPoints()
    points.SetData(numpy_to_vtk(np.array(positions, np.float32), deep=True))
    data.SetPoints(points)
    return data


def add_array(table, name, values):
    array = numpy_to_vtk(values, deep=True)
    array.SetName(name)
    table.AddArray(array)
    return array


def labelled(data):
    draw = np.random.default_rng(0).integers
    add_array(data.GetPointData(), "on points", draw(1, 5, data.GetNumberOfPoints(), np.uint8))
    add_array(data.GetCellData(), "on cells", draw(-3, 300, data.GetNumberOfCells(), np.int16))
    return data


def polydata(positions, **sections):
    data = with_points(vtk.vtkPolyData(), positions)
    for section, rows in sections.items():
        cells = vtk.vtkCellArray()
        for row in rows:
            cells.InsertNextCell(len(row), list(row))
        getattr(data, f"Set{section}")(cells)
    return labelled(data)


def mixed_cells(strips=True):
    """Triangles, bent quadrilaterals, strips, and cells that are no surface."""
    vertices, triangles, _ = cup(around=7, down=3)
    vertices += np.random.default_rng(0).normal(0, 0.05, vertices.shape)
    quads = np.c_[triangles[14:42:2], triangles[15:42:2, 2]]
    others = dict(Verts=[[3]], Lines=[[1, 2, 9]], Strips=[[21, 28, 22, 29, 23]]) if strips else {}
    return polydata(vertices, Polys=[*triangles[:5], *quads, *triangles[50:]], **others)


def write_variant(folder, suffix, options):
    return write(folder / f"mesh{suffix}", mixed_cells(suffix in (".vtk", ".vtp")), **options)


@pytest.mark.parametrize(("suffix", "options"), VARIANTS, ids=str)
def test_every_encoding_reads_as_in_vtk(tmp_path, suffix, options):
    path = write_variant(tmp_path, suffix, options)
    for labels in ("on points", "on cells") if suffix in (".vtk", ".vtp") else (None,):
        assert_reads_as_vtk(path, labels)


@pytest.mark.parametrize("options", [XML[0], XML[5], XML[-1]], ids=str)
def test_pieces_are_joined(tmp_path, options):
    sphere, heights = vtk.vtkSphereSource(), vtk.vtkElevationFilter()
    heights.SetInputConnection(sphere.GetOutputPort())
    path = write(tmp_path / "pieces.vtp", heights, NumberOfPieces=3, **options)
    assert path.read_bytes().count(b"<Piece") == 3
    assert_reads_as_vtk(path, "Elevation")


@pytest.mark.parametrize(
    ("suffix", "options"), [*((".vtk", o) for o in LEGACY), (".vtp", XML[0]), (".vtp", {})], ids=str
)
def test_labels_are_found_among_arrays_of_every_sort(tmp_path, suffix, options):
    data = mixed_cells()
    table, count = data.GetPointData(), data.GetNumberOfPoints()
    table.SetActiveScalars("on points")
    for role, components in dict(Vectors=3, Normals=3, TCoords=2, Tensors=9).items():
        array = add_array(table, role, np.ones((count, components)))
        array.SetComponentName(1, "second")
        array.GetRange(-1)  # which leaves metadata
        getattr(table, f"Set{role}")(array)
    names = vtk.vtkStringArray()
    names.SetName("names")
    for index in range(count):
        names.InsertNextValue("a name " * (index % 12))
    table.AddArray(names)
    add_array(table, "last", np.arange(count))
    add_array(data.GetFieldData(), "TimeValue", np.ones(1))
    path = write(tmp_path / f"mesh{suffix}", data, **options)
    for labels in ("on points", "on cells", "last"):
        assert_reads_as_vtk(path, labels)
    for labels in ("Vectors", "names"):
        with pytest.raises(InputError, match="not one number a point"):
            _read_arrays(path, labels)
    with pytest.raises(InputError, match="did you mean 'on cells'"):
        _read_arrays(path, "on_cells")


@pytest.mark.parametrize("corners", [4, 5, 6, 9, 30])
def test_bent_polygons_are_cut_as_in_vtk(tmp_path, corners):
    turn = 2 * np.pi * np.arange(20 * corners) / corners
    ring = np.c_[np.cos(turn), np.sin(turn), 0 * turn]
    ring += np.random.default_rng(0).normal(0, 1 / corners**2, ring.shape)
    data = polydata(ring, Polys=np.arange(len(ring)).reshape(-1, corners))
    assert_reads_as_vtk(write(tmp_path / "rings.vtp", data), "on cells")


@pytest.mark.parametrize("options", LEGACY, ids=str)
@pytest.mark.parametrize("kind", [10, 12, 13, 14, 15, 16, 24, 25, 26, 27, 29, 42])
def test_a_volume_mesh_gives_its_boundary(tmp_path, kind, options):
    source = vtk.vtkCellTypeSource()
    source.SetCellType(kind)
    source.SetBlocksDimensions(2, 3, 2)
    source.Update()
    data = labelled(source.GetOutput())
    points = vtk_to_numpy(data.GetPoints().GetData())
    points += np.random.default_rng(0).normal(0, 0.01, points.shape)
    path = write(tmp_path / "solid.vtk", data, **options)
    for labels in ("on points", "on cells"):
        assert_reads_as_vtk(path, labels)


@pytest.mark.parametrize("options", [TEXT, BINARY], ids=str)
@pytest.mark.parametrize("kind", ["image", "rectilinear", "curved", "sheet", "blanked"])
def test_a_structured_grid_gives_its_boundary(tmp_path, kind, options):
    shape = (4, 1, 5) if kind == "sheet" else (4, 3, 5)
    if kind == "image":
        data = vtk.vtkImageData()
        data.SetOrigin(1, 2, 3)
        data.SetSpacing(0.5, 1, 2)
    elif kind == "rectilinear":
        data = vtk.vtkRectilinearGrid()
        for axis, count in zip("XYZ", shape, strict=True):
            getattr(data, f"Set{axis}Coordinates")(numpy_to_vtk(np.arange(count) ** 2.0, deep=True))
    else:
        lattice = np.indices(shape).T.reshape(-1, 3)
        noise = np.random.default_rng(0).normal(0, 0.05, lattice.shape)
        data = with_points(vtk.vtkStructuredGrid(), lattice + noise)
    data.SetDimensions(*shape)
    if kind == "blanked":
        data.BlankCell(4)
        data.BlankPoint(59)
    path = write(tmp_path / "grid.vtk", labelled(data), **options)
    for labels in ("on points", "on cells"):
        assert_reads_as_vtk(path, labels)


def test_obj_has_groups_materials_and_relative_numbers(tmp_path):
    lines = [f"v {x} {y} {z} 1 0 0" for x, y, z in PYRAMID] + ["vt 0 0", "# a comment"]
    for index, face in enumerate(PYRAMID_FACES):
        lines += [f"g part{index}", f"usemtl material{index}"] * (index % 2)
        lines += ["f " + " ".join(f"{corner - 5}/1" for corner in face)]
    path = tmp_path / "pyramid.obj"
    path.write_text("\r\n".join(lines) + "\r\n")
    for labels in ("GroupIds", "MaterialIds"):
        assert_reads_as_vtk(path, labels)


def test_ply_faces_may_be_of_mixed_sizes(tmp_path):
    header = "ply\nformat binary_big_endian 1.0\nelement vertex 5\n"
    header += "".join(f"property double {axis}\n" for axis in "xyz")
    header += "element face 5\nproperty list uchar int vertex_indices\nproperty uchar intensity\n"
    faces = [struct.pack(f">B{len(f)}iB", len(f), *f, i) for i, f in enumerate(PYRAMID_FACES)]
    path = tmp_path / "pyramid.ply"
    path.write_bytes(b"".join([f"{header}end_header\n".encode(), PYRAMID.astype(">f8"), *faces]))
    assert_reads_as_vtk(path)


def test_binary_stl_may_begin_like_text_and_give_no_count(tmp_path):
    path = write(tmp_path / "pyramid.stl", polydata(PYRAMID, Polys=PYRAMID_FACES), **BINARY)
    path.write_bytes(b"solid".ljust(80) + bytes(4) + path.read_bytes()[84:])
    assert_reads_as_vtk(path)


HEADER = "# vtk DataFile Version 4.2\ntitle\nASCII\nDATASET "
POINTS = "POINTS 3 float 0 0 0 1 0 0 0 1 0 "
BAD_FILES = [
    (".vtk", "a shopping list\n" * 5, "Unrecognized file type"),
    (".vtk", f"{HEADER}POLYDATA {POINTS} POLYGONS 1 4 3 0 1 3", "does not exist"),
    (".vtk", f"{HEADER}POLYDATA {POINTS} LINES 1 3 2 0 1", "no surface"),
    (".vtk", f"{HEADER}POLYDATA {POINTS} POLYGONS 1 4 3 0 1 1", "has an area"),
    (".vtk", f"{HEADER}POLYDATA \xff\xfe", "Unrecognized keyword"),
    (".stl", "", "empty"),
    (".vtp", '<VTKFile type="PolyData"><PolyData><Piece', "parsing XML"),
]


@pytest.mark.parametrize(("suffix", "content", "cause"), BAD_FILES, ids=range(len(BAD_FILES)))
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, suffix, content, cause):
    path = tmp_path / f"bad{suffix}"
    path.write_text(content, encoding="latin-1")
    with pytest.raises(InputError, match=cause) as caught:
        read_surface(path)
    assert str(caught.value).startswith(f"{path}: ")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("meshes/geo1_heart.vtp", "class"),
        ("meshes/geo2_patient_concatenated.ply", None),
        ("meshes/heart-new.stl", None),
        ("atrium/mesh_clipped_mitral.vtk", "autolabels"),
        ("atrium/openep_mesh_2_dense.vtk", None),
    ],
)
def test_real_meshes_read_as_in_vtk(name, labels):
    assert_reads_as_vtk(shared_data(name), labels)


def exported(folder, dataset, reader, every=1):
    """Each frame's time, and what VTK reads from it."""
    dataset.to_netcdf(folder / "in.nc")
    export_series(folder / "in.nc", folder / "out.pvd", every)
    for entry in ElementTree.parse(folder / "out.pvd").iter("DataSet"):
        reader.SetFileName(str(folder / entry.get("file")))
        reader.Update()
        yield float(entry.get("timestep")), reader.GetOutput()


@pytest.mark.parametrize("shape", [(7,), (128, 64), (11, 30, 40)])
def test_vtk_reads_an_exported_grid(tmp_path, shape):
    space = tuple("zyx"[-len(shape) :])
    v = np.random.default_rng(0).random((3, *shape), np.float32)
    v[v < 0.1] = np.nan
    axes = {name: 2 + 0.25 * np.arange(count) for name, count in zip(space, shape, strict=True)}
    dataset = xarray.Dataset({"v": (("time", *space), v)}, axes | {"time": [0, 1.5, 3]})
    times = []
    for time, image in exported(tmp_path, dataset, vtk.vtkXMLImageDataReader(), every=2):
        assert image.GetDimensions() == (*shape[::-1], 1, 1)[:3]
        assert image.GetBounds()[:2] == (2, axes["x"][-1])
        found = vtk_to_numpy(image.GetPointData().GetScalars())
        np.testing.assert_array_equal(found, dataset.v.sel(time=time).values.ravel())
        times.append(time)
    assert times == [0, 3]


def test_vtk_reads_exported_particles(tmp_path):
    position, fibre = np.random.default_rng(0).random((2, 50, 3))
    axes = ("point", "xyz")
    dataset = xarray.Dataset({"position": (axes, position), "fibre": (axes, fibre)})
    [(_, cloud)] = exported(tmp_path, dataset, vtk.vtkXMLPolyDataReader())
    assert cloud.GetNumberOfVerts() == 50
    np.testing.assert_array_equal(vtk_to_numpy(cloud.GetPoints().GetData()), position)
    np.testing.assert_allclose(vtk_to_numpy(cloud.GetPointData().GetArray("fibre")), fibre, 1e-6)


def test_reading_and_exporting_do_without_the_vtk_of_the_tests(tmp_path):
    code = """
import pathlib, sys
sys.modules["vtk"] = sys.modules["vtkmodules"] = None
import hpcfit.io.meshes, hpcfit.service.exporting
hpcfit.io.meshes._read_arrays(pathlib.Path(sys.argv[1]), "on cells")
"""
    subprocess.run([sys.executable, "-c", code, write_variant(tmp_path, ".vtp", {})], check=True)
