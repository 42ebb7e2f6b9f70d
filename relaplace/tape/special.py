"""Scalar special functions for kernels: SciPy's where it has them, and the rest written here."""

import math

import numpy as np
from scipy.special import cython_special

from relaplace.jit import helper, inlined, special_function

gammaln = special_function(cython_special, "gammaln")
gamma = special_function(cython_special, "gamma")
digamma = special_function(cython_special, "psi")
erfcx = special_function(cython_special, "erfcx")
erfinv = special_function(cython_special, "erfinv")
logit = special_function(cython_special, "logit")
ndtr = special_function(cython_special, "ndtr")
ndtri = special_function(cython_special, "ndtri")
log_ndtr = special_function(cython_special, "log_ndtr")

# B₂ⱼ / (2j (2j − 1)), the coefficients of x^(1 − 2j) in Stirling's series.
_STIRLING = (
    1 / 12,
    -1 / 360,
    1 / 1260,
    -1 / 1680,
    1 / 1188,
    -691 / 360360,
    1 / 156,
    -3617 / 122400,
)
_ASYMPTOTIC = 12.0  # from here, plus the order, those terms reach double precision


@inlined
def expit(x: float) -> float:
    small = math.exp(-abs(x))
    return (1.0 if x >= 0.0 else small) / (1.0 + small)


@inlined
def softplus(x: float) -> float:
    """log(1 + eˣ)."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@helper
def logaddexp(x: float, y: float) -> float:
    if x == y:
        return x + math.log(2.0)
    return max(x, y) + math.log1p(math.exp(-abs(x - y)))


@helper
def log1p_gap(x: float) -> float:
    """log(1 + x) − x / (1 + x), which is x² / 2 near zero."""
    ratio = x / (1.0 + x)
    if not abs(ratio) < 0.1:
        return math.log1p(x) - ratio
    total = 0.0
    for k in range(19, 1, -1):
        total = total * ratio + 1.0 / k
    return total * ratio * ratio


@helper
def mills(x: float) -> float:
    """φ(x) / Φ(x), the slope of log Φ."""
    return math.sqrt(2.0 / math.pi) / erfcx(-x / math.sqrt(2.0))


@helper
def mills_excess(x: float) -> float:
    """x + φ(x) / Φ(x), by Laplace's continued fraction where the sum would cancel."""
    if not x < -5.0:
        return x + mills(x)
    tail = 0.0
    for k in range(40, 0, -1):
        tail = k / (tail - x)
    return tail


@helper
def _power_derivative(order: int, exponent: int, x: float) -> float:
    """The order-th derivative of x ** exponent."""
    factor = 1.0
    for k in range(order):
        factor *= exponent - k
    return factor * math.pow(x, exponent - order)


@helper
def _stirling_series(order: int, x: float) -> float:
    term, total, step = _power_derivative(order, -1, x), 0.0, 1.0 / (x * x)
    for j in range(len(_STIRLING)):
        total += _STIRLING[j] * term
        k = 2.0 * j + 1.0
        term *= step * (k + order) * (k + order + 1.0) / (k * (k + 1.0))
    return total


@helper
def _stirling_leading(order: int, x: float) -> float:
    """The order-th derivative of (x − ½) log x − x + ½ log 2π."""
    if order == 0:
        return (x - 0.5) * math.log(x) - x + 0.5 * math.log(2.0 * math.pi)
    slope = math.log(x) if order == 1 else _power_derivative(order - 2, -1, x)
    return slope - 0.5 * _power_derivative(order - 1, -1, x)


@helper
def polygamma(n: float, x: float) -> float:
    """The (n + 1)-th derivative of log Γ."""
    order = int(n)
    if order == 0:
        return digamma(x)
    if not x > -1e6:
        return math.nan
    total = 0.0
    while x < _ASYMPTOTIC + order:
        total -= _power_derivative(order, -1, x)
        x += 1.0
    return total + _stirling_leading(order + 1, x) + _stirling_series(order + 1, x)


@helper
def stirling_error(n: float, x: float) -> float:
    """The n-th derivative of what Stirling's formula leaves of log Γ(x)."""
    order = int(n)
    if x >= _ASYMPTOTIC + order:
        return _stirling_series(order, x)
    return (gammaln(x) if order == 0 else polygamma(n - 1.0, x)) - _stirling_leading(order, x)


@helper
def _wright_term(j: float, s: float, alpha: float) -> float:
    return j * s - gammaln(j + 1.0) - gammaln(j * alpha)


@helper
def log_wright(s: float, alpha: float, order: float) -> float:
    """log Σⱼ exp(j s) / (j! Γ(j α)) over j ≥ 1, or a derivative of it up to the third.

    `order` counts one for each derivative in s and four for each in α. The terms, normalised, are
    a distribution over j, and the derivatives are cumulants of j and of the terms' slopes in α.
    """
    in_s, in_alpha = int(order) & 3, int(order) >> 2
    peak = max(np.rint(math.exp((s - alpha * math.log(alpha)) / (1.0 + alpha))), 1.0)
    if not (alpha > 0.0 and peak < 1e15 and math.isfinite(s)):
        return math.nan
    # The terms form a bell, and a sum over every few of them is exact if it is wide enough.
    stride = max(np.floor(0.5 * math.sqrt(peak / (1.0 + alpha))), 1.0)
    top = max(_wright_term(peak, s, alpha), _wright_term(peak + 1.0, s, alpha))
    top = max(top, _wright_term(max(peak - 1.0, 1.0), s, alpha))
    mean_j = mean_a = mean_b = total = result = 0.0
    for centred in range(1 if in_s + in_alpha < 2 else 2):
        sum_j = sum_a = sum_b = total = 0.0
        j, step = peak, stride
        while j >= 1.0:
            weight = math.exp(_wright_term(j, s, alpha) - top)
            a = -j * digamma(j * alpha) - mean_a if in_alpha else 0.0
            b = -j * j * polygamma(1.0, j * alpha) if in_alpha > 1 else 0.0
            total, sum_j = total + weight, sum_j + weight * j
            sum_a, sum_b = sum_a + weight * a, sum_b + weight * b
            if centred:
                moment = a * a + b if in_alpha == 2 else a if in_alpha else 1.0
                if in_alpha == 3:
                    moment = a * (a * a + 3.0 * (b - mean_b)) - j * j * j * polygamma(
                        2.0, j * alpha
                    )
                result += weight * moment * math.pow(j - mean_j, in_s)
            if weight > 1e-22 or abs(j - peak) < 2.0:
                j += step
            else:
                j, step = (peak - stride if step > 0.0 else 0.0), -stride
        if not centred:
            mean_j, mean_a, mean_b = sum_j / total, sum_a / total, sum_b / total
    if in_s + in_alpha < 2:
        return mean_j if in_s else mean_a if in_alpha else top + math.log(total * stride)
    return result / total
