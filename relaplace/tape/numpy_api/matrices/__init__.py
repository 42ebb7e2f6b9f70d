"""Factorisations, sparse matrices and Fourier transforms."""
