"""A bounded θ as a smooth function of an unbounded x.

    θ = x + s softplus((lower − x) / s) − s softplus((x − upper) / s)

Far inside the bounds θ is x, and within a few knees s of one it closes in exponentially. A wide
knee gives the usual log or logit, which suits a scale. A narrow one keeps linear ridges straight,
which suits a parameter with mass at its bound. Warm-up chooses between them.
"""

import math
from typing import NamedTuple

import numpy as np

from relaplace.support.kernels.jit import kernel
from relaplace.support.types import Floats


class Bounds(NamedTuple):
    lower: Floats
    upper: Floats
    knee: Floats  # no wider than the interval


@kernel
def constrain(bounds: Bounds, x: Floats, theta: Floats, slopes: Floats) -> float:
    """Fill in θ, dθ/dx and the slope of its log. Gives the log of the Jacobian."""
    log_jacobian = 0.0
    for k in range(len(bounds.knee)):
        lower, upper, knee = bounds.lower[k], bounds.upper[k], bounds.knee[k]
        if lower == -math.inf and upper == math.inf:
            theta[k], slopes[0, k], slopes[1, k] = x[k], 1.0, 0.0
            continue
        under, over = (lower - x[k]) / knee, (x[k] - upper) / knee
        a, b = math.exp(-abs(under)), math.exp(-abs(over))
        theta[k] = min(max(x[k], lower), upper) + knee * math.log1p((a - b) / (1 + b))
        share, outside = 1 / ((1 + a) * (1 + b)), a if under > 0 else b if over > 0 else 1.0
        slopes[0, k] = -math.expm1(under + over) * share * outside
        gap = (1.0 if under > 0 else a) / (1 + a) - (1.0 if over > 0 else b) / (1 + b)
        slopes[1, k] = gap / knee
        log_jacobian += math.log(share) - max(under, 0.0) - max(over, 0.0)
    return log_jacobian


def free(bounds: Bounds, theta: Floats) -> tuple[Floats, Floats, Floats]:
    """x, dθ/dx and the slope of its log, for θ along the last axis."""
    gaps = np.maximum([theta - bounds.lower, bounds.upper - theta], 1e-300) / bounds.knee
    (left, right), whole = -np.expm1(-gaps), -np.expm1((bounds.lower - bounds.upper) / bounds.knee)
    x = theta + bounds.knee * (np.log(left) - np.log(right))
    return x, left * right / whole, (right - left) / (whole * bounds.knee)
