"""Integrals that are better than Laplace's: adaptive quadrature, and importance sampling."""
