"""What several preconditioners need: reading a matrix, small factorisations, spectra."""
