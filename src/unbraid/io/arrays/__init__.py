"""Files of named arrays: npz, MATLAB, HDF5 and NetCDF."""
