"""The sums behind the Conway–Maxwell–Poisson distribution, Z = Σ exp(η k − ν log k!).

Each partial of log Z in η and ν is a joint cumulant of k and −log k!. They are taken about the
mode, so that nothing large cancels.
"""

import math
from typing import Any

from relaplace.support.kernels.jit import helper, inlined, int64, kernel, on_stack
from relaplace.tape.scalar import special

# The index of a cumulant is its order in η, plus IN_NU times that in ν, plus PART times a code for
# the counts that are summed: 0 for all, 2k + 1 for those up to k, and 2k + 2 for those beyond it.
IN_NU, PART = 8, 64
_ORDERS = 5
_MOST_TERMS = 5_000_000
_LOGS = tuple(math.log(max(k, 1)) for k in range(256))


@kernel
def com_cumulant(order: int, axes: int, x: float, y: float, w: float) -> float:
    """In (index, η, ν)."""
    if not (0.0 <= x < 1e15 and w > 0.0 and y < math.inf):
        return math.nan
    part, i, j = int64(x) // PART, int64(x) % IN_NU, int64(x) % PART // IN_NU
    edge, moments = float((part - 1) // 2), on_stack()
    low, high = (0.0, math.inf) if not part else (0.0, edge) if part & 1 else (edge + 1.0, math.inf)
    mode, log_sum = _moments(y, w, low, high, i, j, moments)
    if i + j == 0:
        return special.times(y, mode) - w * special.gammaln(mode + 1.0) + log_sum
    # The moments become cumulants in place of a copy, from the lowest up.
    cumulants = on_stack()
    for p in range(i + 1):
        for q in range(int64(p == 0), j + 1):
            total, first, second = moments[p * _ORDERS + q], int64(p > 0), int64(p == 0)
            for r in range(first, p + 1):
                for s in range(second, q + 1 - int64(r == p)):
                    ways = _choices(p - first, r - first) * _choices(q - second, s - second)
                    rest = moments[(p - r) * _ORDERS + q - s]
                    total -= ways * cumulants[r * _ORDERS + s] * rest
            cumulants[p * _ORDERS + q] = total
    centre = 0.0 if i + j > 1 else mode if i else -special.gammaln(mode + 1.0)
    return centre + cumulants[i * _ORDERS + j]


@kernel
def com_rate(order: int, axes: int, x: float, y: float, w: float) -> float:
    """The η at which the log of the mean is x, for ν = y."""
    if not (y > 0.0 and x < 30.0) or x < -40.0:
        return x if x < -40.0 and y > 0.0 else math.nan
    mean, moments = math.exp(x), on_stack()
    low, high = -special.softplus(-x), y * math.log(mean + 2.0)
    shifted = mean + (y - 1.0) / (2.0 * y)
    rate = y * math.log(shifted) if min(mean, shifted) > 1.0 else low + (x - low) * min(y, 1.0)
    for _ in range(200):
        mode = _moments(rate, y, 0.0, math.inf, int64(2), int64(0), moments)[0]
        first, second = moments[_ORDERS], moments[2 * _ORDERS]
        misfit = math.log((mode + first) / mean)
        step = -misfit * (mode + first) / (second - first * first)
        if abs(step) * (1.0 + math.sqrt(second)) < 1e-8 or misfit == 0.0:
            return rate + step if misfit else rate
        low, high = (rate, high) if misfit < 0.0 else (low, rate)
        rate = rate + step if low < rate + step < high else 0.5 * (low + high)
        if rate == low or rate == high:
            return rate if abs(misfit) < 1e-9 else math.nan
    return math.nan


@inlined
def _choices(n: int, k: int) -> float:
    ways = 1.0
    for m in range(k):
        ways *= (n - m) / (m + 1)
    return ways


@helper
def _moments(
    rate: float, nu: float, low: float, high: float, i: int, j: int, moments: Any
) -> tuple[float, float]:
    """Fills those about the mode, up to these orders. Gives it, and log(Z / its term)."""
    mode = min(max(math.floor(math.exp(min(rate / nu, 40.0))), low), high)
    sd = math.sqrt(mode / nu)
    # A wide bell's sum is its integral, in far fewer steps.
    is_wide = sd > 8.0 and mode > 14.0 * sd and low == 0.0 and high == math.inf
    stride, others = math.floor(sd / 2.0) if is_wide else 1.0, 0.0
    for k in range(_ORDERS * _ORDERS):
        moments[k] = 0.0
    for side in (1.0, -1.0):
        logs, least = 0.0, -1.0  # log(k! / mode!), and the term at which to stop
        for count in range(1, _MOST_TERMS + 1):
            d = side * stride * count
            if not low <= mode + d <= high:
                break
            if is_wide:
                errors = special.stirling_error(0.0, mode + d) - special.stirling_error(0.0, mode)
                logs = d * math.log(mode) + ((mode + d + 0.5) * math.log1p(d / mode) - d) + errors
            else:
                factor = mode + d + (side < 0.0)
                logs += side * (_LOGS[int64(factor)] if factor < len(_LOGS) else math.log(factor))
            power = term = math.exp(rate * d - nu * logs)
            others, least = others + term, 1e-21 * term if least < 0.0 else least
            for p in range(i + 1):
                product = power
                for q in range(j + 1):
                    moments[p * _ORDERS + q] += product
                    product *= -logs
                power *= d
            if not term > least:
                break
        else:
            others = math.nan
    for k in range(_ORDERS * _ORDERS):
        moments[k] /= 1.0 + others
    moments[0] = 1.0
    return float(mode), math.log1p(others) + math.log(stride)
