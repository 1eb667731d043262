"""From a mesh to particles."""

import numpy as np
import pytest
import xarray
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from support.cases import shared_data
from support.clouds import cup, write_mesh
from support.commands import hpcfit

from hpcfit import InputError
from hpcfit.geometry.anatomy.building import build_cloud
from hpcfit.geometry.anatomy.faces import find_faces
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
    with pytest.raises(InputError, match="1 leak") as caught:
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
    with pytest.raises(InputError, match=r"not closed.*4 piece"):
        read_surface(shared_data("meshes/geo2_patient_concatenated.ply"))
