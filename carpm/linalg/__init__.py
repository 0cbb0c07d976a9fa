"""Spectra, sparse factorisations, interpolated log-determinants and FFTs."""
