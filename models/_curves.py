"""Stock–recruitment curves, and their global least squares fits to many resamples at once.

Each curve is a S f(b, S), so at any b the best log a is a mean, and only b needs a search.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

# The log of recruits per spawner, less log a.
SHAPES: dict[str, Callable[[Any, Any], Any]] = {
    "ricker": lambda b, ssb: -b * ssb,
    "segmented": lambda b, ssb: np.log(np.minimum(b / ssb, 1.0)),
    "beverton_holt": lambda b, ssb: -np.log1p(b * ssb),
}
# b · mean(S) in the two smooth curves. The ends are a straight line, and a constant.
SPAN = 1e-8, 1e6


def log_recruits(curve: str, a: Any, b: Any, ssb: Any) -> Any:
    return np.log(a * ssb) + SHAPES[curve](b, ssb)


def best(curve: str, ssb: Any, recruits: Any, weights: Any) -> tuple[Any, Any, Any]:
    """a, b and the sd, for each row of weights on the pairs. Each row adds up to one."""
    ratio = np.log(recruits / ssb)

    def fitted(b: Any) -> tuple[Any, Any]:
        """log a and the variance, for b shaped (row, candidate)."""
        rest = ratio - SHAPES[curve](b[..., None], ssb)
        mean = np.einsum(
            "rcn,rn->rc", np.broadcast_to(rest, (len(weights), *rest.shape[1:])), weights
        )
        return mean, np.einsum("rcn,rn->rc", (rest - mean[..., None]) ** 2, weights)

    def least(b: Any) -> Any:
        chosen = np.argmin(fitted(b)[1], axis=1)[:, None]
        return np.take_along_axis(np.broadcast_to(b, (len(weights), b.shape[1])), chosen, axis=1)

    if curve == "segmented":
        b = least(_breaks(ssb, ratio, weights))
    else:
        low, high = np.array(SPAN) / ssb.mean()
        b, step = least(np.geomspace(low, high, 33)[None]), np.log(high / low) / 32
        for _ in range(13):
            step /= 3
            b = least(np.clip(b * np.exp(step * np.arange(-2, 3)), low, high))
    log_a, variance = fitted(b)
    return np.exp(log_a[:, 0]), b[:, 0], np.sqrt(variance[:, 0])


def _breaks(ssb: Any, ratio: Any, weights: Any) -> Any:
    """The best break between each two neighbouring stock sizes, within those of the resample.

    The pairs below a break set a, and those above it set a · b.
    """
    order = np.argsort(ssb)
    ssb, ratio, weights = ssb[order], ratio[order], weights[:, order]

    def mean_below(values: Any, weights: Any) -> Any:
        return np.cumsum(weights * values, axis=1) / np.cumsum(weights, axis=1)

    with np.errstate(invalid="ignore"):
        slope = mean_below(ratio, weights)[:, :-1]
        plateau = mean_below((ratio + np.log(ssb))[::-1], weights[:, ::-1])[:, -2::-1]
    breaks = np.clip(np.exp(np.nan_to_num(plateau - slope)), ssb[:-1], ssb[1:])
    drawn = np.where(weights > 0, ssb, np.nan)
    return np.clip(breaks, np.nanmin(drawn, axis=1)[:, None], np.nanmax(drawn, axis=1)[:, None])
