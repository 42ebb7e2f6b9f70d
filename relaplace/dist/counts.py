"""What passes for a count, and draws of counts too large for NumPy's own samplers."""

from typing import Any

import numpy as np

from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import Traced

_ROUNDING = 1e-12
_HUGE = 1e11  # from this variance, a normal with the right skew is within 1e-11 of a count's cdf
_LARGEST = 9e18  # of NumPy's integers


def snapped(x: Any) -> Any:
    """x, with any value that is a whole number but for rounding error made exactly so."""
    nearest = np.rint(x)
    if not isinstance(x, Traced) and (nearest == x).all():
        return x
    with np.errstate(invalid="ignore"):
        return np.where(abs(x - nearest) <= _ROUNDING * np.maximum(abs(x), 1.0), nearest, x)[()]


def not_counts(x: Any) -> Any:
    if not isinstance(x, Traced) and (np.rint(x) == x).all():
        return (x < 0) | (x == np.inf)
    x = snapped(x)
    return (x < 0) | (np.floor(x) < x) | (x == np.inf)


def as_counts(draws: Any) -> Any:
    """As integers, if they all fit."""
    return draws.astype(np.int64) if np.all(abs(draws) < _LARGEST) else draws


def whole_trials(n: Any) -> Any:
    if np.any(not_counts(n) | ~(n < _LARGEST)):
        what = f"n must be a whole number from 0 to {_LARGEST:.0e}, to draw from it."
        raise mistake(what, "Round it first, and leave out any that are missing.")
    return np.rint(n).astype(np.int64)


def poisson(rng: np.random.Generator, mean: Any, shape: tuple[int, ...]) -> Any:
    """NumPy's sampler loses its variance at huge means, and then refuses them."""
    huge = (mean > _HUGE) & (mean < np.inf)
    draws = rng.poisson(np.where(huge, 0.0, mean), shape)
    if not np.any(huge):
        return draws
    z = rng.standard_normal(shape)
    return as_counts(np.where(huge, np.rint(mean + np.sqrt(mean) * z + (z * z - 1) / 6), draws))
