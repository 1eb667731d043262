"""Particles in netCDF: alone, or inside a recording that was made on them."""

from typing import Any

import numpy as np

from hpcfit.errors import InputError
from hpcfit.geometry.cloud import Cloud, Face
from hpcfit.io.netcdf import Place, open_netcdf

FORMAT_VERSION = 1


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


def holds_cloud(path: Place) -> bool:
    if path.suffix.lower() not in (".nc", ".nc4"):
        return False
    with open_netcdf(path) as file:
        return {"position", "volume"} <= file.variables.keys()


def read_cloud(path: Place) -> Cloud:
    """Only position and volume are needed. The particles come back in spatial order."""
    try:
        with open_netcdf(path) as file:
            if getattr(file, "format_version", FORMAT_VERSION) != FORMAT_VERSION:
                raise InputError(f"{path}: these particles need a later release of hpcfit")
            names = {"position", "volume", "transmural", "fibre", "surface"} & file.variables.keys()
            found = {name: np.ma.filled(file[name][:].astype(float), np.nan) for name in names}
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; 'hpcfit particles' makes one") from None
    except (OSError, RuntimeError):
        raise InputError(f"{path}: not a readable netCDF file of particles") from None
    if not {"position", "volume"} <= found.keys():
        raise InputError(f"{path}: particles need position(point, xyz) and volume(point)")
    return Cloud.from_arrays(str(path), **found).in_spatial_order()
