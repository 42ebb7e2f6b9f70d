"""A vector's distribution as that of each element, given the observed ones before it."""

from typing import Any

import numpy as np

from relaplace import dist
from relaplace.dist.compositions import Counts, log_ratios
from relaplace.dist.counts import not_counts, snapped
from relaplace.dist.family import Family, Univariate
from relaplace.dist.rarer.skewed import wrapped
from relaplace.support.errors import ModelError
from relaplace.support.types import Floats, Indices
from relaplace.tape.tracing.traced import Traced


def one_at_a_time(x: Any, joint: Family, ranks: Any = 0) -> tuple[Any, Univariate] | None:
    """Values, NaN for any that the earlier ones fix, and their distribution; or None if unknown.

    The elements of a vector come in the order of their `ranks`. The density is the joint one, up
    to a constant.
    """
    x = np.asarray(snapped(x)) if joint.discrete else x
    if isinstance(joint, Counts) and not_counts(x).any():
        raise ModelError(
            f"there are no residuals for this {joint.name}: its values, such as "
            f"{x[not_counts(x)][0]:.6g}, are not whole numbers, so they have no cdf.\n"
            "For residuals, fit the rounded counts, or the shares with a Dirichlet."
        )
    if isinstance(joint, dist.VonMises):
        return wrapped(x), joint
    if isinstance(joint, Univariate) and joint.is_circular:
        x, given = np.where(abs(x) > np.pi, wrapped(x), x), x
        if not np.allclose(joint.logpdf(x), joint.logpdf(given), equal_nan=True):
            raise ModelError(
                f"there are no residuals for this {joint.name}: it has values beyond ±π, and "
                "only a part of it goes round the circle.\nGive the angles from −π to π."
            )
    if isinstance(joint, dist.LogisticNormal):
        return _of_ratios(x, joint, np.broadcast_to(ranks, x.shape))
    if isinstance(joint, Univariate):
        return None if joint.event_ndim else (x, joint)
    missing = np.isnan(x)
    known = np.where(missing, 1.0, x)
    order = np.argsort(np.where(missing, np.inf, ranks), stable=True)
    if isinstance(joint, dist.AR1):
        if (order == np.argsort(missing, stable=True)).all():
            return x, _of_series(known, ~missing, joint)
        lags = abs(np.subtract.outer(*[np.arange(x.shape[-1])] * 2))
        phi, sd = joint.phi[..., None, None], joint.sd[..., None, None]
        joint = dist.MultivariateNormal(0.0, sd**2 * phi**lags)
    if isinstance(joint, dist.MultivariateNormal):
        return x, _of_normal(known, order, joint)
    if not isinstance(joint, dist.Multinomial | dist.DirichletMultinomial | dist.Dirichlet):
        return None
    # A composition is a run of choices between one category and all that follow it.
    weights = np.broadcast_to(joint.parameter_arrays()[0], x.shape)
    last, back = np.argsort(order) == x.shape[-1] - 1, np.argsort(order)
    left = _taken(_from_here(_taken(known, order)), back)
    later = np.where(last, 1.0, _taken(np.roll(_from_here(_taken(weights, order)), -1, -1), back))
    x = np.where(last | (left == 0), np.nan, x)
    if isinstance(joint, dist.Multinomial):
        return x, dist.Binomial(left, weights / (weights + later))
    if isinstance(joint, dist.Dirichlet):
        return x / left, dist.Beta(weights, later)
    return x, dist.BetaBinomial(left, weights, later)


def _of_ratios(x: Floats, joint: dist.LogisticNormal, ranks: Floats) -> tuple[Any, dist.Normal]:
    """The logs of the shares over the last, which itself has no residual."""
    found: Any = one_at_a_time(log_ratios(x), joint.of_ratios(), ranks[..., :-1])
    last = np.ones((*x.shape[:-1], 1))
    mean, sd = (np.concatenate([each, last], -1) for each in (found[1].mean, found[1].sd))
    return np.append(found[0], np.nan * last, -1), dist.Normal(mean, sd)


def _of_series(known: Floats, present: Any, joint: dist.AR1) -> dist.Normal:
    """Across a gap of k steps, the correlation is phi^k."""
    times = np.arange(known.shape[-1])
    latest = np.maximum.accumulate(np.where(present, times, -1), axis=-1)
    before = np.where(times > 0, np.roll(latest, 1, axis=-1), -1)
    link = np.where(before >= 0, joint.phi[..., None] ** (times - before), 0.0)
    return dist.Normal(link * _taken(known, before), joint.sd[..., None] * np.sqrt(1 - link**2))


def _of_normal(known: Floats, order: Indices, joint: dist.MultivariateNormal) -> dist.Normal:
    """Vectors whose elements come in one order share a factor. Missing elements come last."""
    n, cov = known.shape[-1], joint.cov
    cov = cov.current() if isinstance(cov, Traced) and cov.is_constant() else cov
    cov = cov if cov.ndim == 2 else np.broadcast_to(cov, (*known.shape, n)).reshape(-1, n, n)
    errors = (known - joint.mean).reshape(-1, n)
    patterns, kinds = np.unique(order.reshape(-1, n), axis=0, return_inverse=True)
    surprises, sds = [], []
    for kind, pattern in enumerate(patterns):
        rows, back = kinds.ravel() == kind, np.argsort(pattern)
        lower = np.linalg.cholesky(
            (cov if cov.ndim == 2 else cov[rows])[..., pattern, :][..., pattern]
        )
        sd = np.diagonal(lower, 0, -2, -1)
        scores = (np.linalg.inv(lower) @ errors[rows][:, pattern, None])[..., 0]
        surprises.append((sd * scores)[:, back])
        sds.append(np.broadcast_to(sd, scores.shape)[:, back])
    places = np.argsort(np.argsort(kinds.ravel(), stable=True))
    surprise, sd = (np.concatenate(x)[places].reshape(known.shape) for x in (surprises, sds))
    return dist.Normal(known - surprise, sd)


def _taken(x: Any, places: Indices) -> Any:
    """Along the last axis."""
    return x[(*np.indices(places.shape, sparse=True)[:-1], places)]


def _from_here(x: Any) -> Any:
    return np.cumsum(x[..., ::-1], axis=-1)[..., ::-1]
