"""Files of arrays: NumPy, MATLAB, Octave and HDF5."""
