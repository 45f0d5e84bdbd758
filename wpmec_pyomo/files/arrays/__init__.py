"""Files of named arrays, from NumPy, MATLAB, Octave and HDF5."""
