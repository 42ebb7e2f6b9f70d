"""A vector's distribution as that of each element, given the observed ones before it."""

from typing import Any

import numpy as np

from relaplace import dist
from relaplace.dist.compositions import Counts
from relaplace.dist.counts import not_counts, snapped
from relaplace.dist.family import Family, Univariate
from relaplace.support.errors import ModelError


def one_at_a_time(x: Any, joint: Family) -> tuple[Any, Univariate] | None:
    """Values, NaN for any that the earlier ones fix, and their distribution; or None if unknown.

    The density is the joint one, up to a constant.
    """
    x = np.asarray(snapped(x)) if joint.discrete else x
    if isinstance(joint, Counts) and not_counts(x).any():
        raise ModelError(
            f"there are no residuals for this {joint.name}: its values, such as "
            f"{x[not_counts(x)][0]:.6g}, are not whole numbers, so they have no cdf.\n"
            "For residuals, fit the rounded counts, or the shares with a Dirichlet."
        )
    if isinstance(joint, Univariate):
        return None if joint.event_ndim else (x, joint)
    missing = np.isnan(x)
    if (missing.any(axis=-1) != missing.all(axis=-1)).any():
        return None
    known = np.where(missing, 1.0, x)
    if isinstance(joint, dist.MultivariateNormal):
        lower = np.linalg.cholesky(joint.cov)
        errors = (np.linalg.inv(lower) @ (known - joint.mean)[..., None])[..., 0]
        sd = np.diagonal(lower, 0, -2, -1)
        return x, dist.Normal(known - sd * errors, sd)
    if isinstance(joint, dist.AR1):
        link = joint.phi[..., None] * (np.arange(x.shape[-1]) > 0)
        sd = joint.sd[..., None] * np.sqrt(1 - link**2)
        return x, dist.Normal(link * np.roll(known, 1, axis=-1), sd)
    if not isinstance(joint, dist.Multinomial | dist.DirichletMultinomial | dist.Dirichlet):
        return None
    # A composition is a run of choices between one category and all that follow it.
    weights, left = joint.parameter_arrays()[0], _from_here(known)
    last = np.arange(x.shape[-1]) == x.shape[-1] - 1
    later = np.where(last, 1.0, np.roll(_from_here(weights), -1, axis=-1))
    x = np.where(last | (left == 0), np.nan, x)
    if isinstance(joint, dist.Multinomial):
        return x, dist.Binomial(left, weights / (weights + later))
    if isinstance(joint, dist.Dirichlet):
        return x / left, dist.Beta(weights, later)
    return x, dist.BetaBinomial(left, weights, later)


def _from_here(x: Any) -> Any:
    return np.cumsum(x[..., ::-1], axis=-1)[..., ::-1]
