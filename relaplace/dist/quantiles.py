"""Quantiles from a distribution's tails, where no formula gives them."""

from typing import Any

import numpy as np

from relaplace.dist.formulas import log1mexp
from relaplace.support.types import Floats
from relaplace.tape.routines.recording import root
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import Traced, plain

_LARGEST = float(np.finfo(float).max)
_ROUNDING = 1e-12  # by which a count's tail may fall short, so that ppf undoes cdf


def solved(distribution: Any, log_p: Any) -> Any:
    """On the tape it is a root, which begins from the quantile at the point of recording."""
    given = [log_p, *distribution.parameter_arrays()]
    start = _searched(distribution.map_parameters(plain), plain(log_p))
    if not any(isinstance(x, Traced) and not x.is_constant() for x in given):
        return start
    if distribution.discrete or distribution.atoms():
        raise mistake(
            f"the ppf of a {distribution.name} is flat in places, so no parameter may enter it.",
            "The Laplace approximation needs a smooth function. Take a continuous distribution.",
        )
    logit = log_p - log1mexp(log_p)

    def misfit(x: Any) -> Any:
        return distribution.log_tail(x, False) - distribution.log_tail(x, True) - logit

    return root(misfit, start, *distribution.ends())


def _searched(distribution: Any, log_p: Floats) -> Floats:
    """By bisection: over the floats in their order as integers, or over the counts."""
    shape = np.broadcast_shapes(distribution.batch_shape(), np.shape(log_p))
    first, last = (np.broadcast_to(x, shape).astype(float) for x in distribution.ends())
    if distribution.has_atom_at_zero:
        first = np.minimum(first, np.where(distribution.outside(np.zeros(shape)), np.inf, 0.0))
    log_q, slack = log1mexp(log_p), _ROUNDING * distribution.discrete

    def reaches(x: Floats) -> Any:
        """Judged by the smaller tail."""
        below = distribution.log_tail(x, False) >= log_p - slack if np.any(log_p < log_q) else False
        above = distribution.log_tail(x, True) <= log_q + slack if np.any(log_p >= log_q) else False
        return np.where(log_p < log_q, below, above)

    if distribution.discrete and np.all(first >= 0):
        found = _among_counts(reaches, np.where(log_q > -np.inf, np.inf, 0.0) + np.zeros(shape))
    else:
        found = _among_floats(reaches, shape)
        found = np.ceil(found) if distribution.discrete else found
    found = np.where(log_p == 0, last, np.where(log_p == -np.inf, first, found))
    return np.where(np.isnan(log_q + distribution.log_tail(found, False)), np.nan, found)


def _among_counts(reaches: Any, high: Floats) -> Floats:
    low = np.full(high.shape, -1.0)
    while True:
        middle = np.where(high < np.inf, np.floor((low + high) / 2), 4 * low + 7)
        if not (going := (low < middle) & (middle < np.minimum(high, 1e18))).any():
            return high
        reached = reaches(np.where(going, middle, 0.0))
        low, high = np.where(going & ~reached, middle, low), np.where(going & reached, middle, high)


def _among_floats(reaches: Any, shape: tuple[int, ...]) -> Floats:
    def as_float(rank: Any) -> Any:
        return np.copysign(np.asarray(np.abs(rank)).view(float), rank)

    high = np.full(shape, _LARGEST).view(np.int64)
    low = -high
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        reached = reaches(as_float(middle))
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return as_float(high)
