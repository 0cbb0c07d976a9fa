"""Spectra, sparse factorisations, interpolation and quadrature."""
