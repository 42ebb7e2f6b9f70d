"""Draws from a posterior or a fit alike."""

from typing import Any

import numpy as np

import relaplace as rl

_FROM_A_FIT = 4000


def centre(result: Any, name: str) -> Any:
    if isinstance(result, rl.Posterior):
        return np.median(result.draws[name], axis=(0, 1))
    return result.estimate[name]


def last_values(result: Any, names: list[str], seed: Any) -> Any:
    """Joint draws of positive quantities, or of their last years. A fit's are lognormal."""
    if isinstance(result, rl.Posterior):
        count = result.stats["lp"].size
        return np.array([result.draws[name].reshape(count, -1)[:, -1] for name in names])
    last = np.cumsum([np.size(result.estimate[name]) for name in names]) - 1
    estimates = result.summary(names)["estimate"].to_numpy()[last]
    covariance = result.covariance_of(names).to_numpy()[np.ix_(last, last)]
    if np.isnan(errors := np.diag(covariance)).any():
        lines = [f"the fit has no standard error for {names[np.argmax(np.isnan(errors))]}."]
        raise rl.ModelError("\n".join([*lines, *result.problems, "Mend the fit, or sample it."]))
    sizes, rng = np.where(estimates > 0, estimates, 1.0), np.random.default_rng(seed)
    relative = covariance / np.outer(sizes, sizes)
    logs = rng.multivariate_normal(
        0 * sizes, relative, _FROM_A_FIT, method="eigh", check_valid="ignore"
    )
    return (estimates * np.exp(logs)).T
