"""Probability distributions, with `logpdf` and `sample`, and `cdf` and `ppf` if univariate."""

from relaplace.dist.base import Distribution
from relaplace.dist.compositions import Dirichlet, DirichletMultinomial, LogisticNormal, Multinomial
from relaplace.dist.continuous import Beta, Logistic, Normal, StudentT
from relaplace.dist.discrete import BetaBinomial, Binomial, NegativeBinomial, Poisson
from relaplace.dist.gaussian.fields import GMRF, Matern
from relaplace.dist.gaussian.intrinsic import ICAR, Intrinsic, RandomWalk
from relaplace.dist.gaussian.matrices import correlation, matern_precision
from relaplace.dist.gaussian.precision import log_determinant
from relaplace.dist.gaussian.separable import Separable
from relaplace.dist.gaussian.stationary import Circulant, Toeplitz
from relaplace.dist.gaussian.vectors import AR1, MultivariateNormal
from relaplace.dist.modified import Hurdle, Truncated, ZeroInflated
from relaplace.dist.positive import Exponential, Gamma, InverseGamma, LogNormal, Tweedie, Weibull
from relaplace.dist.rarer.censored import Censored
from relaplace.dist.rarer.com_poisson import COMPoisson
from relaplace.dist.rarer.mixture import Mixture
from relaplace.dist.rarer.ordinal import Ordinal
from relaplace.dist.rarer.skewed import GeneralisedGamma, SkewNormal, VonMises

__all__ = [
    "AR1",
    "GMRF",
    "ICAR",
    "Beta",
    "BetaBinomial",
    "Binomial",
    "COMPoisson",
    "Censored",
    "Circulant",
    "Dirichlet",
    "DirichletMultinomial",
    "Distribution",
    "Exponential",
    "Gamma",
    "GeneralisedGamma",
    "Hurdle",
    "Intrinsic",
    "InverseGamma",
    "LogNormal",
    "Logistic",
    "LogisticNormal",
    "Matern",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Ordinal",
    "Poisson",
    "RandomWalk",
    "Separable",
    "SkewNormal",
    "StudentT",
    "Toeplitz",
    "Truncated",
    "Tweedie",
    "VonMises",
    "Weibull",
    "ZeroInflated",
    "correlation",
    "log_determinant",
    "matern_precision",
]
