"""Gaussian vectors, series and fields."""

from relaplace.dist.gaussian.fields import GMRF
from relaplace.dist.gaussian.vectors import AR1, MultivariateNormal

__all__ = ["AR1", "GMRF", "MultivariateNormal"]  # which the first release's pickles seek here
