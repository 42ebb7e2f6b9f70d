"""The values of functions that are defined by an equation. The table has their derivatives."""

import math

from relaplace.support.kernels.jit import kernel
from relaplace.tape.scalar import special
from relaplace.tape.scalar.families import jets
from relaplace.tape.scalar.families.incomplete import log_density, log_tail

_ONE_OVER_E = 0.36787944117144233, -1.2428753672788363e-17  # in two parts


@kernel
def f_quantile(order: int, axes: int, x: float, y: float, w: float) -> float:
    """The t at which `log_f_tail(a, b, t)` is w. That is concave, so Newton's method suits it."""
    if not (x > 0.0 and y > 0.0 and w <= 0.0):
        return math.nan
    sign = 1.0
    if w > -0.7:  # The other tail is the one that has the digits.
        x, y, w, sign = y, x, math.log(-math.expm1(w)), -1.0
    if w == -math.inf:
        return sign * w
    z, sd = special.ndtri_exp(w), math.sqrt(1.0 / x + 1.0 / y)
    t = z * sd - (1.0 / x - 1.0 / y) * (z * z + 2.0) / 6.0 if sd * (1.0 - z) < 4.0 else 0.0
    low, high = -math.inf, math.inf
    for _ in range(200):
        a, b, at = jets.seeds(order, axes, x, y, t)
        tail = jets.value(log_tail(a, b, at))
        step = (w - tail) * math.exp(tail - jets.value(log_density(a, b, at)))
        if abs(tail - w) < 1e-9 or t + step == t:
            return sign * (t + step)
        low, high = (t, high) if tail < w else (low, t)
        if high - low < math.inf:
            # Far out, a gamma's upper tail falls so fast that each step would gain only 1.
            is_fair = low < t + step < high and tail > 3.0 * w - 3.0
            t = t + step if is_fair else 0.5 * (low + high)
            if t == low or t == high:
                return sign * t
        else:
            t += math.copysign(min(10.0 * (abs(t) + sd), abs(step)), w - tail)
    return math.nan


@kernel
def lambertw(order: int, axes: int, x: float, y: float, w: float) -> float:
    """The z with z eᶻ = x, on the branch y, which is 0 or −1. NaN where that is not real."""
    gap = (x + _ONE_OVER_E[0]) + _ONE_OVER_E[1]
    if not (gap > -1e-16 and (y == 0.0 or x < 0.0)):
        return -math.inf if x == 0.0 else math.nan
    if x == 0.0 or x == math.inf:
        return x
    if gap < 0.1:
        p = math.sqrt(2.0 * math.e * max(gap, 0.0)) * (1.0 + 2.0 * y)
        z = -1.0 + p * (1.0 + p * (-1 / 3 + p * (11 / 72 + p * (-43 / 540 + p * 769 / 17280))))
        if abs(p) < 5e-3:
            return z
    elif y:
        z = math.log(-x) - math.log(-math.log(-x))
    else:
        z = math.log1p(x) * (1.0 - math.log1p(math.log1p(x)) / (2.0 + math.log1p(x)))
    for _ in range(5):  # Newton's method on log z + z = log x
        z += z * (special.log_ratio(abs(x), abs(z)) - z) / (1.0 + z)
    return z
