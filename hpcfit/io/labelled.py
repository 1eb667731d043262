"""Between xarray and netCDF, so that a labelled array is read just as its file would be."""

from typing import TYPE_CHECKING

import numpy as np

from hpcfit.io.netcdf import Memory, Place, new_netcdf, open_netcdf

if TYPE_CHECKING:
    import xarray


def as_netcdf(data: "xarray.DataArray | xarray.Dataset") -> Memory:
    """Its numbers. Dates and durations become milliseconds, dates from the first on."""
    import xarray

    variables = dict(data.variables if isinstance(data, xarray.Dataset) else data.coords.variables)
    if isinstance(data, xarray.DataArray):
        variables["v"] = data.variable
    memory = Memory("the xarray")
    with new_netcdf(memory) as file:
        for name, size in data.sizes.items():
            file.createDimension(str(name), size)
        for name, variable in variables.items():
            values, unit = variable.values, variable.attrs.get("units")
            if values.dtype.kind in "Mm" and values.size:
                elapsed = values - values.flat[0] if values.dtype.kind == "M" else values
                values, unit = elapsed / np.timedelta64(1, "ms"), "ms"
            if values.dtype.kind in "fiub":
                kind = "f4" if values.dtype.itemsize < 4 or values.dtype == np.float32 else "f8"
                stored = file.createVariable(str(name), kind, tuple(map(str, variable.dims)))
                stored[...] = values.astype(kind, copy=False)
                stored.setncatts({"units": str(unit)} if unit else {})
    return memory


def as_dataset(place: Place) -> "xarray.Dataset":
    """Read whole. Times stay numbers, in the recording's own unit."""
    import xarray

    store = xarray.backends.NetCDF4DataStore(open_netcdf(place))
    return xarray.load_dataset(store, engine="store", decode_times=False, decode_timedelta=False)
