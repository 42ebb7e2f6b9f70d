"""Probability distributions, each with `logpdf` and `sample`, and with `cdf` if univariate."""

from relaplace.dist.base import Distribution
from relaplace.dist.compositions import Dirichlet, DirichletMultinomial, Multinomial
from relaplace.dist.continuous import Beta, Logistic, Normal, StudentT
from relaplace.dist.discrete import BetaBinomial, Binomial, NegativeBinomial, Poisson
from relaplace.dist.gaussian.matrices import correlation, matern_precision
from relaplace.dist.gaussian.separable import Separable
from relaplace.dist.gaussian.vectors import AR1, GMRF, MultivariateNormal
from relaplace.dist.modified import Truncated, ZeroInflated
from relaplace.dist.positive import Exponential, Gamma, InverseGamma, LogNormal, Tweedie, Weibull

__all__ = [
    "AR1",
    "GMRF",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Dirichlet",
    "DirichletMultinomial",
    "Distribution",
    "Exponential",
    "Gamma",
    "InverseGamma",
    "LogNormal",
    "Logistic",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Separable",
    "StudentT",
    "Truncated",
    "Tweedie",
    "Weibull",
    "ZeroInflated",
    "correlation",
    "matern_precision",
]
