"""Parts of densities that keep their digits where the textbook's terms would cancel."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from relaplace.tape.numpy_api import reductions
from relaplace.tape.numpy_api.autograd_boxes import operation
from relaplace.tape.tracing.traced import Traced

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_LARGE_COUNT = 1e4  # up to here the textbook's formulas, which are quicker, are good to 1e-10


def choose(condition: Any, chosen: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """As `np.where`, but `chosen` is not worked out if the data rule it out everywhere."""
    if isinstance(condition, Traced) or condition.any():
        return np.where(condition, chosen(), otherwise())
    return otherwise()


def is_large(count: Any) -> Any:
    """Both formulas hold for any count, so traced ones that start small take only the quicker."""
    if isinstance(count, Traced) and not np.any(count.current() > _LARGE_COUNT):
        return np.False_
    return count > _LARGE_COUNT


def gap(x: Any) -> Any:
    """eˣ − 1 − x."""
    return operation("expm1_gap", x)


def log_ratio(x: Any, y: Any) -> Any:
    return operation("log_ratio", x, y)


def log1mexp(x: Any) -> Any:
    """log(1 − eˣ)."""
    return operation("log1mexp", x)


def log_sum(logs: Any) -> Any:
    """log Σ exp, along the last axis."""
    return (reductions.log_sum_exp if isinstance(logs, Traced) else special.logsumexp)(logs, -1)


def log_failure(log_hazard: Any) -> Any:
    """log(1 − exp(−hazard)), also where the hazard underflows."""
    return np.where(log_hazard < -40, log_hazard, log1mexp(-np.exp(log_hazard)))


def stirling_error(x: Any) -> Any:
    return operation("stirling_error", 0.0, x)


def log_factorial(x: Any) -> Any:
    return special.gammaln(x + 1)


def log_peak(a: Any) -> Any:
    """a log a − a − log Γ(a), the greatest log density of the log of a gamma variate."""
    return 0.5 * np.log(a) - LOG_ROOT_TWO_PI - stirling_error(a)


def log_gamma(x: Any, shape: Any, mean: Any) -> Any:
    """The log density of log x, where x is a gamma variate."""
    return log_peak(shape) - shape * operation("ratio_gap", x, mean)


def log_poisson(x: Any, log_excess: Any) -> Any:
    """The log probability of x > 0, where `log_excess` is log(mean / x)."""
    return -x * gap(log_excess) - (0.5 * np.log(x) + LOG_ROOT_TWO_PI + stirling_error(x))


def log_rising(size: Any, count: Any) -> Any:
    """log(Γ(size + count) / (Γ(size) size^count)), which goes smoothly to zero as size grows."""
    growth = operation("scaled_log1p", size, count) - count
    errors = stirling_error(size + count) - stirling_error(size)
    return growth + (count - 0.5) * np.log1p(count / size) + errors


def log_polya(x: Any, alpha: Any) -> Any:
    """The Dirichlet-multinomial's log probability, along the last axis, for large totals.

    By Bayes' rule it is the multinomial times the prior over the posterior, at any shares. At the
    posterior's mean, each of the three is near its peak.
    """
    n, whole = x.sum(axis=-1, keepdims=True), alpha.sum(axis=-1, keepdims=True)

    def sharpening(a: Any, count: Any) -> Any:
        return 0.5 * np.log1p(count / a) + stirling_error(a) - stirling_error(a + count)

    prior = -alpha * gap(np.log1p(x / alpha) - np.log1p(n / whole)) - sharpening(alpha, x)
    each = np.where(
        x == 0,
        -alpha * np.log1p(n / whole),
        prior + log_poisson(x, np.log1p(alpha / x) - np.log1p(whole / n)),
    )
    return each.sum(axis=-1) + (sharpening(whole, n) - log_poisson(n, 0.0))[..., 0]
