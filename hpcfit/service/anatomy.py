"""Turns a mesh file into a file of particles, with a picture."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import netCDF4
import numpy as np

from hpcfit.analysis.figure import particles_figure, save_figure
from hpcfit.atomic import replacing
from hpcfit.errors import InputError
from hpcfit.geometry.anatomy.biventricle import biventricle
from hpcfit.geometry.anatomy.building import build_cloud
from hpcfit.geometry.cloud import Face
from hpcfit.io.meshes import read_surface
from hpcfit.io.particle_files import FORMAT_VERSION, write_cloud
from hpcfit.io.writer import check_output

BUILT_IN = "biventricle"


def make_particles(
    mesh: Path,
    spacing: float,
    out: Path,
    labels: str | None,
    meaning: Mapping[Face, Sequence[int]],
    helix: tuple[float, float],
    relaxation: int,
) -> list[str]:
    """Returns the lines to print."""
    if not 0 < spacing < math.inf or not np.isfinite(helix).all():
        raise InputError("--spacing should be a positive number, and --helix two finite ones")
    if any(meaning.values()) and not labels:
        raise InputError("--epi and --endo are values of an array; name it with --labels")
    check_output(out)
    is_built_in = str(mesh) == BUILT_IN and not mesh.is_file()
    surface = biventricle().welded() if is_built_in else read_surface(mesh, labels, meaning)
    cloud = build_cloud(surface, spacing, helix, relaxation)
    with replacing(out) as partial, netCDF4.Dataset(partial, "w") as file:
        file.setncatts({"format_version": FORMAT_VERSION, "spacing": spacing, "helix": helix})
        write_cloud(file, cloud)
    save_figure(particles_figure(cloud), picture := out.with_name(f"{out.name}.png"))
    counts = ", ".join(f"{np.sum(cloud.face == face)} {face.name.lower()}" for face in Face)
    return [
        f"{out}: {len(cloud)} particles ({counts}), of volume {len(cloud) * cloud.volume:.5g}",
        f"The picture is {picture}",
    ]
