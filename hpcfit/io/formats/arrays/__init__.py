"""Containers of named arrays: netCDF, NumPy, HDF5 and MATLAB."""

from hpcfit.io.formats.arrays.hdf5 import read_hdf5
from hpcfit.io.formats.arrays.matlab import read_mat
from hpcfit.io.formats.arrays.netcdf import read_netcdf
from hpcfit.io.formats.arrays.numpy_files import read_npy, read_npz

__all__ = ["read_hdf5", "read_mat", "read_netcdf", "read_npy", "read_npz"]
