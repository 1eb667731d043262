"""Particles in netCDF: alone, or inside a recording that was made on them."""

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from hpcfit.errors import InputError
from hpcfit.tissue.cloud import Cloud, Face

FORMAT_VERSION = 1
EQUAL = 0.01


def write_cloud(file: Any, cloud: Cloud) -> None:
    """Into an open file, in the order of the cloud's own file."""
    file.createDimension("point", len(cloud))
    file.createDimension("xyz", 3)
    columns = {
        "position": cloud.position,
        "volume": np.full(len(cloud), cloud.volume),
        "transmural": cloud.transmural,
        "fibre": cloud.fibre,
        "surface": cloud.face,
    }
    for name, values in columns.items():
        variable = file.createVariable(name, values.dtype, ("point", "xyz")[: values.ndim])
        variable[:] = cloud.in_file_order(values.T).T
    file["transmural"].long_name = "0 on the endocardium, 1 on the epicardium"
    file["surface"].flag_values = np.array(list(Face), np.uint8)
    file["surface"].flag_meanings = " ".join(face.name.lower() for face in Face)


def holds_cloud(path: Path) -> bool:
    if path.suffix.lower() not in (".nc", ".nc4"):
        return False
    with netCDF4.Dataset(path) as file:
        return {"position", "volume"} <= file.variables.keys()


def read_cloud(path: Path) -> Cloud:
    """Only position and volume are needed. The particles come back in spatial order."""
    try:
        with netCDF4.Dataset(path) as file:
            if getattr(file, "format_version", FORMAT_VERSION) != FORMAT_VERSION:
                raise InputError(f"{path}: these particles need a later release of hpcfit")
            names = {"position", "volume", "transmural", "fibre", "surface"} & file.variables.keys()
            found = {name: np.ma.filled(file[name][:].astype(float), np.nan) for name in names}
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; 'hpcfit particles' makes one") from None
    except (OSError, RuntimeError):
        raise InputError(f"{path}: not a readable netCDF file of particles") from None
    if not {"position", "volume"} <= found.keys() or found["position"].ndim != 2:
        raise InputError(f"{path}: particles need position(point, xyz) and volume(point)")
    count, axes = found["position"].shape
    for name, values in found.items():
        wanted = (count, axes) if name in ("position", "fibre") else (count,)
        if values.shape != wanted or axes > 3 or count < 8 or not np.isfinite(values).all():
            raise InputError(
                f"{path}: {name} should hold {wanted} finite numbers, for 8 or more points"
            )
    volume = float(np.median(found["volume"]))
    if volume <= 0 or np.ptp(found["volume"]) > EQUAL * volume:
        raise InputError(f"{path}: the particles' volumes should be equal and positive")

    def in_space(vectors: np.ndarray) -> np.ndarray:
        return np.pad(vectors, ((0, 0), (0, 3 - axes)))

    fibre = in_space(found.get("fibre", np.zeros((count, axes))))
    fibre /= np.maximum(np.linalg.norm(fibre, axis=1, keepdims=True), 1e-30)
    transmural = found.get("transmural", np.ones(count))
    by_depth = np.select(
        [transmural > 0.99, transmural < 0.01], [Face.EPICARDIUM, Face.ENDOCARDIUM]
    )
    face = found.get("surface", by_depth).astype(np.uint8)
    cloud = Cloud(in_space(found["position"]), volume, fibre, transmural, face, np.arange(count))
    return cloud.in_spatial_order()
