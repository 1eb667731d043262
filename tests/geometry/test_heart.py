"""From a mesh to particles."""

import numpy as np
import pytest
import xarray
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from skimage.measure import marching_cubes
from support.cases import shared_data
from support.clouds import cup, write_mesh
from support.commands import hpcfit

from hpcfit import InputError
from hpcfit.geometry.anatomy.biventricle import biventricle
from hpcfit.geometry.anatomy.building import build_cloud
from hpcfit.geometry.anatomy.faces import find_faces
from hpcfit.geometry.anatomy.shapes import check_closed, warn_of_shape
from hpcfit.geometry.anatomy.solid import Solid
from hpcfit.geometry.anatomy.surface import Surface
from hpcfit.geometry.cloud import Face
from hpcfit.io.meshes import read_surface

CUP_VOLUME = 2 / 3 * np.pi * (10**3 - 6.5**3)


def test_a_tilted_cup_in_metres_gives_even_particles_with_helical_fibres(tmp_path):
    vertices, triangles, _ = cup()
    turn, far = Rotation.from_euler("xy", [50, -115], degrees=True), np.array([-3.0, 0.4, -1])
    mesh = write_mesh(tmp_path / "cup.vtp", turn.apply(vertices) / 1000 + far, triangles)
    hpcfit("particles", mesh, "--spacing", 0.0009, "--out", tmp_path / "cup.nc")
    data = xarray.load_dataset(tmp_path / "cup.nc")
    position = turn.inv().apply(data.position.values - far) * 1000
    fibre = turn.inv().apply(data.fibre.values)
    radius = np.linalg.norm(position, axis=1)
    assert data.volume.sum() * 1e9 == pytest.approx(CUP_VOLUME, rel=0.015)
    assert 6.5 < radius.min() < radius.max() < 10
    assert KDTree(position).query(position, 2)[0][:, 1].min() > 0.65 * 0.9
    assert np.corrcoef(radius, data.transmural)[0, 1] > 0.95

    side = np.abs(position[:, 2] + 3.5) < 1.5
    circling = np.cross([0, 0, 1], position)
    circling /= np.linalg.norm(circling, axis=1, keepdims=True)
    upward = np.cross(position / radius[:, None], circling)
    helix = np.degrees(np.arctan2(np.sum(fibre * upward, 1), np.sum(fibre * circling, 1)))
    assert np.abs(helix - (-70 + 150 * data.transmural.values))[side].mean() < 4

    hpcfit("export", tmp_path / "cup.nc", "--out", tmp_path / "cup.pvd")
    assert 'file="cup/000000.vtp"' in (tmp_path / "cup.pvd").read_text()


@pytest.mark.parametrize("suffix", [".stl", ".ply", ".obj", ".vtk", ".vtp"])
def test_every_format_gives_the_same_solid_and_refuses_half_a_file(tmp_path, suffix):
    path = write_mesh(tmp_path / f"cup{suffix}", *cup())
    assert Solid.of(read_surface(path), 0.3).volume == pytest.approx(CUP_VOLUME, rel=0.015)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=r"cup.*(damaged|not closed)"):
        read_surface(path)


def test_labels_are_taken_from_the_file(tmp_path):
    path = write_mesh(tmp_path / "cup.vtp", *cup())
    inside_out = read_surface(path, "class", {Face.EPICARDIUM: [3], Face.ENDOCARDIUM: [2]})
    cloud = build_cloud(inside_out, 1.0, relaxation=0)
    assert np.corrcoef(np.linalg.norm(cloud.position, axis=1), cloud.transmural)[0, 1] < -0.9
    with pytest.raises(InputError, match="holds 1, 2, 3; say which of these is --epi"):
        read_surface(path, "class", {})


def test_a_leak_is_refused_with_its_place(tmp_path):
    vertices, triangles, _ = cup()
    with pytest.raises(InputError, match=r"1 leak.*stitch") as caught:
        read_surface(write_mesh(tmp_path / "leaky.stl", vertices, np.delete(triangles, 500, 0)))
    place = np.array(str(caught.value).split("through (")[1].split(")")[0].split(","), float)
    assert np.linalg.norm(vertices[triangles[500]] - place, axis=1).min() < 1e-3


def test_a_thin_wall_warns_and_wrong_units_are_refused(caplog):
    thin = Surface(*cup(inner=8.8)[:2]).welded()
    build_cloud(thin, 0.9, relaxation=0)
    assert "thinner than 2 spacings" in caplog.text
    for spacing in (0.001, 1000):
        with pytest.raises(InputError, match="mesh's own units"):
            build_cloud(thin, spacing)


def test_automatic_faces_agree_with_a_real_hearts_labels():
    meaning = {Face.EPICARDIUM: [2], Face.ENDOCARDIUM: [3, 4]}
    surface = read_surface(shared_data("meshes/geo1_heart.vtp"), "class", meaning)
    solid = Solid.of(surface, surface.size / 150)
    assert solid.volume == pytest.approx(145e3, rel=0.01)
    assert np.mean(find_faces(surface, solid) == surface.labels) > 0.95
    with pytest.raises(InputError, match=r"not closed.*4 piece.*stitch"):
        read_surface(shared_data("meshes/geo2_patient_concatenated.ply"))


GRID = np.moveaxis(np.indices((64, 64, 64)), 0, -1) - 31.57
X, Y, Z = np.moveaxis(GRID, -1, 0)
VEINS = np.array([[x, y, -1] for x in (-1.1, 1.1) for y in (-0.6, 0.6)])


def ellipsoid(*axes):
    """Like the shapes below, a level that is negative inside."""
    return (np.linalg.norm(GRID / axes, axis=-1) - 1) * min(axes)


def veins(length):
    """The distance from their axes."""
    directions = VEINS / np.linalg.norm(VEINS, axis=1, keepdims=True)
    along = np.clip(GRID @ directions.T, 0, length)[..., None] * directions
    return np.linalg.norm(GRID[..., None, :] - along, axis=-1).min(-1)


def both(*levels):
    return np.max(levels, 0)


def surface_of(level):
    return Surface(*marching_cubes(level, 0)[:2]).welded()


POOL = np.minimum(ellipsoid(19, 16, 14), veins(27) - 3)
SHAPES = {
    "blood pool": (POOL, "no wall"),
    "ventricle's blood pool": (both(ellipsoid(14, 14, 28), Z - 8), "no wall"),
    "atrium cut at its valve": (
        both(abs(ellipsoid(26, 23, 21)) - 1.2, 5 - veins(40), Z - 14),
        "5 openings",
    ),
    "thick atrium": (
        both(POOL - 3.5, -POOL, np.minimum(7 - np.hypot(X, Y), Z)),
        "no flat base and bulges",
    ),
    "cube": (both(abs(X) - 15, abs(Y) - 15, abs(Z) - 15), ""),
    "slab": (both(abs(X) - 25, abs(Y) - 20, abs(Z) - 4), ""),
    "curved wedge": (
        both(abs(np.hypot(X + 40, Y) - 40) - 9, abs(Y) - 0.3 * X - 12, abs(Z) - 12),
        "",
    ),
    "thick ventricle": (both(ellipsoid(18, 18, 29), -ellipsoid(7, 7, 19), Z - 10), ""),
    "ventricle with two valves": (
        both(
            abs(ellipsoid(18, 18, 26)) - 3,
            np.minimum(5 - np.hypot(abs(X) - 8, Y), Z),
        ),
        "",
    ),
}


def warnings_of(surface, caplog):
    solid = Solid.of(surface, surface.size / 100)
    faces = find_faces(surface, solid)
    caplog.clear()
    warn_of_shape(surface, solid, faces)
    return caplog.text


@pytest.mark.parametrize("name", SHAPES)
def test_what_is_no_ventricular_wall_is_warned_of(name, caplog):
    level, warning = SHAPES[name]
    said = warnings_of(surface_of(level), caplog)
    assert warning in said if warning else not said


def test_particles_in_a_blood_pool_come_with_the_warning(caplog):
    build_cloud(surface_of(POOL), 3, relaxation=0)
    assert "blood pool becomes tissue" in caplog.text


def test_the_built_in_ventricles_get_no_warning(caplog):
    assert not warnings_of(biventricle().welded(), caplog)


def test_a_single_layer_is_not_to_be_filled():
    pool, (vertices, triangles, labels) = surface_of(POOL), cup()
    clipped = Surface(pool.vertices, pool.triangles[abs(pool.centres[:, 2] - 31) < 12])
    flat = Surface(vertices, triangles[labels == 1][:20])
    for layer in (clipped, flat, Surface(vertices, triangles[labels == 2]).welded()):
        with pytest.raises(InputError, match="has no wall") as caught:
            check_closed(layer, "mesh")
        assert "fill" not in str(caught.value)
    cube = surface_of(SHAPES["cube"][0])
    no_base = Surface(vertices, triangles[labels != 1]).welded()
    for wall in (Surface(cube.vertices, cube.triangles[1:]), no_base):
        with pytest.raises(InputError, match="stitch"):
            check_closed(wall, "mesh")


def test_real_atria_are_told_from_real_ventricles(caplog):
    def said(name):
        return warnings_of(read_surface(shared_data(name)), caplog)

    assert "atrium" in said("atrium/39_2-1-1-ReLA_212_thick_smooth.stl")
    assert not said("meshes/geo1_heart.vtp")
    with pytest.raises(InputError, match="has no wall"):
        said("atrium/openep_mesh_2_dense.vtk")
