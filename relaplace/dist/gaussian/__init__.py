"""Gaussian vectors, series and fields."""

from relaplace.dist.gaussian.vectors import AR1, GMRF, MultivariateNormal

__all__ = ["AR1", "GMRF", "MultivariateNormal"]
