"""The likelihood-ratio test of one fit against another that is nested in it."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from relaplace.definition.labels import row_names
from relaplace.fit import Fit
from relaplace.fit.details import details_of
from relaplace.fit.starts import values_from
from relaplace.laplace import Marginal
from relaplace.support.errors import ModelError

BOUNDARY = "the null lies on a boundary, so p is too large: about double, for one variance"

_SLACK = 0.01  # in the objective, within which two are taken to be the same
_FAR = 14.0, 1e6  # values that stand in for infinity, on a log scale and on a natural one


class Test(NamedTuple):
    deviance: float = math.nan
    df: float = math.nan
    p: float = math.nan
    note: str = ""


def likelihood_ratio(one: Fit, other: Fit) -> Test:
    """The fit with fewer free fixed effects is the null."""
    null, full = sorted((one, other), key=lambda fit: len(details_of(fit).names))
    df = len(details_of(full).names) - len(details_of(null).names)
    deviance = 2 * (null.nll - full.nll)
    if not (null.converged and full.converged):
        return Test(note="one of the two did not converge")
    if not df:
        return Test(note="the two have as many parameters, so neither is nested in the other")
    if deviance < -2 * _SLACK:
        return Test(deviance, df, note="the larger fits worse, so the two are not nested")
    deviance, note = max(deviance, 0.0), BOUNDARY if _is_on_boundary(null, full) else ""
    return Test(deviance, df, float(special.chdtrc(df, deviance)), note)


def _is_on_boundary(null: Fit, full: Fit) -> bool:
    if _random_effects(full) > _random_effects(null):
        return True
    with contextlib.suppress(ModelError), np.errstate(all="ignore"):  # as for a fit from a file
        return _is_reached_at_an_end(null, full)
    return False


def _random_effects(fit: Fit) -> int:
    """A frozen one has a standard error of zero."""
    kinds = details_of(fit).kinds
    return sum(int(np.count_nonzero(fit.se[name])) for name in kinds if kinds[name] == "random")


def _is_reached_at_an_end(null: Fit, full: Fit) -> bool:
    """Whether the larger model gives the null's objective with a parameter at an end of its range.

    That is how a negative binomial becomes a Poisson, and a zero-inflated model a plain one.
    """
    model, theirs = details_of(full).opened()[0], details_of(null)
    parameters, names = model.parameters, model.fixed_names()
    flat, n = parameters.restart(values_from(null, model)), parameters.n_fixed
    known = {
        row
        for name, axes in theirs.axes.items()
        if theirs.kinds[name] == "fixed"
        for row in row_names(name, axes)
    }
    freed, new = ~np.isin(names, theirs.names), ~np.isin(names, list(known))
    if (freed & ~new & ((flat[:n] <= parameters.lower) | (flat[:n] >= parameters.upper))).any():
        return True
    marginal = Marginal(model.joint)
    middle = np.where(new, 0.0, flat[:n]).clip(parameters.lower, parameters.upper)
    marginal.anchor = flat[n:]

    def is_null(theta: np.ndarray) -> bool:
        return abs(marginal.value(theta, 1e-5) - null.nll) < _SLACK

    if is_null(middle):
        return bool((new & ((middle == parameters.lower) | (middle == parameters.upper))).any())
    scales = np.flatnonzero(new)[:5]
    ends = (
        middle + side * far * (np.arange(n) == k)
        for k in scales
        for far in _FAR
        for side in (1, -1)
    )
    return any(is_null(theta.clip(parameters.lower, parameters.upper)) for theta in ends)
