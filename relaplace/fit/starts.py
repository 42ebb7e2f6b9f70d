"""Begin a fit from an earlier one, whose model may have had other years or other parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from relaplace.definition.compiled import Compiled
from relaplace.fit.details import details_of
from relaplace.fit.result import Fit
from relaplace.support.types import Floats, Indices


def matched(old: Sequence[Any], new: Sequence[Any]) -> Indices:
    """The place of each new label among the old ones, or −1. With none in common, its own place."""
    if isinstance(old, range) == isinstance(new, range):
        places = {label: k for k, label in enumerate(old)}
        if ((found := np.array([places.get(x, -1) for x in new], np.int64)) >= 0).any():
            return found
    return np.where(np.arange(len(new)) < len(old), np.arange(len(new)), -1)


def taken(values: Any, places: list[Indices]) -> Floats:
    """The elements at some places along each axis, and NaN for a place of −1."""
    padded = np.pad(values, (0, 1), constant_values=np.nan) if places else np.asarray(values)
    return np.asarray(padded[np.ix_(*places)])


def values_from(fit: Fit, model: Compiled) -> dict[str, Floats]:
    """A start for each name that the two share. A new state starts at the nearest that is known."""
    parameters, earlier, start = model.parameters, details_of(fit).axes, {}
    for name, own in parameters.starts.items():
        if name not in earlier or len(earlier[name]) != own.ndim:
            continue
        places = list(map(matched, earlier[name], model.axes[name]))
        if name in parameters.random:
            places = list(map(_or_nearest, places))
        values = taken(fit.estimate[name], places)
        usable = np.where(np.isfinite(values), values, own)
        start[name] = np.clip(usable, *parameters.limits.get(name, (-np.inf, np.inf)))
    return start


def _or_nearest(places: Indices) -> Indices:
    if not len(known := np.flatnonzero(places >= 0)):
        return places
    return places[known[np.searchsorted((known[:-1] + known[1:]) / 2, np.arange(len(places)))]]


def curvature_from(fit: Fit, model: Compiled) -> Floats | None:
    """The Hessian in the model's fixed effects, with NaN for those that had no standard error."""
    details = details_of(fit)
    sound = np.flatnonzero(np.diag(details.covariance) > 0)
    if not (fit.converged and len(sound)):
        return None
    covariance = details.covariance[np.ix_(sound, sound)]
    sizes = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    try:
        precision = linalg.cho_solve(linalg.cho_factor(covariance / sizes), np.eye(len(sound)))
    except ValueError:
        return None
    places = {details.names[slot]: k for k, slot in enumerate(sound)}
    chosen = np.array([places.get(name, -1) for name in model.fixed_names()], np.int64)
    return taken(precision / sizes, [chosen, chosen])
