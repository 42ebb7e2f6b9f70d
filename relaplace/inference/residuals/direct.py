"""Where each observation falls in its own distribution, when the states are known."""

import numpy as np
from scipy import special

from relaplace.dist.family import Univariate
from relaplace.dist.rarer.skewed import VonMises, wrapped
from relaplace.inference.residuals.support import kind_of
from relaplace.support.types import Floats


def shares_of(y: Floats, distribution: Univariate) -> Floats:
    """The chances of a value below, at and above each, along a last axis."""
    if isinstance(distribution, VonMises):  # The circle is best cut opposite the mean.
        y, distribution = wrapped(y - distribution.mean), VonMises(0.0, distribution.kappa)
    discrete, has_atom = kind_of(y, distribution)
    atom = discrete | (has_atom & (y == 0))
    for each in distribution.atoms():
        atom = atom | (y == each)
    at = np.where(atom, np.exp(distribution.logpdf(y)), 0.0)
    if distribution.is_custom:  # whose cdf need not hold below its range
        below = distribution.tail(y, False) - at
        below = np.where(below > -1e-9, np.maximum(below, 0.0), np.nan)
    else:
        below = distribution.tail(np.where(atom, np.nextafter(y, -np.inf), y), False)
    sides = below, at, distribution.tail(y, True)
    return np.stack([np.where(np.isnan(y), np.nan, x) for x in sides], axis=-1)


def normal_shares(z: Floats | float) -> Floats:
    return np.stack([special.ndtr(z), 0 * z, special.ndtr(-z)], axis=-1)


def quantile_residuals(shares: Floats, rng: np.random.Generator) -> Floats:
    """A count's is drawn between its two cdf values."""
    below, at, above = np.moveaxis(shares, -1, 0)
    part = rng.random(at.shape)
    lower, upper = below + part * at, above + (1 - part) * at
    return np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper))
