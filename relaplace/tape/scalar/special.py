"""Scalar special functions for kernels: SciPy's where it has them, and the rest written here."""

import math

from scipy.special import cython_special

from relaplace.support.kernels.jit import helper, inlined, special_function

gammaln = special_function(cython_special, "gammaln")
gamma = special_function(cython_special, "gamma")
digamma = special_function(cython_special, "psi")
erfcx = special_function(cython_special, "erfcx")
erfinv = special_function(cython_special, "erfinv")
logit = special_function(cython_special, "logit")
ndtr = special_function(cython_special, "ndtr")
ndtri = special_function(cython_special, "ndtri")
ndtri_exp = special_function(cython_special, "ndtri_exp")
log_ndtr = special_function(cython_special, "log_ndtr")

_BERNOULLI = (1, 6), (-1, 30), (1, 42), (-1, 30), (5, 66), (-691, 2730), (7, 6), (-3617, 510)
# B₂ⱼ / (2j (2j − 1)), the coefficients of x^(1 − 2j) in Stirling's series.
STIRLING = tuple(a / (b * 2 * j * (2 * j - 1)) for j, (a, b) in enumerate(_BERNOULLI, 1))
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
_ASYMPTOTIC = 12.0  # from here, plus the order, those terms reach double precision


@inlined
def times(a: float, b: float) -> float:
    """a · b, where zero wins over infinity and NaN."""
    return 0.0 if a == 0.0 or b == 0.0 else a * b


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
def expm1_gap(x: float) -> float:
    """eˣ − 1 − x, which is x² / 2 near zero."""
    if not abs(x) < 0.25:
        return math.expm1(x) - x if x < math.inf else x
    total = 0.0
    for coefficient in _EXPONENTIAL:
        total = total * x + coefficient
    return total * x * x


@helper
def log_ratio(x: float, y: float) -> float:
    """log(x / y), with its digits kept near zero, and where the ratio would overflow."""
    ratio = x / y
    if 0.5 < ratio < 2.0 and y > 0.0:
        return math.log1p((x - y) / y)
    return math.log(ratio) if 1e-300 < ratio < 1e300 and y > 0.0 else math.log(x) - math.log(y)


@helper
def ratio_gap(x: float, y: float) -> float:
    """x / y − 1 − log(x / y), which is never negative."""
    log = log_ratio(x, y)
    return x / y - 1.0 - log if 1.0 < abs(log) < math.inf else expm1_gap(log)


@helper
def scaled_log1p(x: float, y: float) -> float:
    """x log(1 + y / x), which is y for an infinite x."""
    ratio = y / x
    if abs(ratio) < 1e-17:
        return y
    return x * (math.log1p(ratio) if ratio < math.inf else log_ratio(y, x))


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
def _reciprocal_derivative(order: int, x: float) -> float:
    """The order-th derivative of 1 / x."""
    result = inverse = 1.0 / x
    for k in range(order):
        result *= -(k + 1.0) * inverse
    return result


@helper
def _stirling_series(order: int, x: float) -> float:
    term, total, step = _reciprocal_derivative(order, x), 0.0, 1.0 / (x * x)
    for j in range(len(STIRLING)):
        total += STIRLING[j] * term
        if abs(term) <= 1e-17 * abs(total):
            break
        k = 2.0 * j + 1.0
        term *= step * (k + order) * (k + order + 1.0) / (k * (k + 1.0))
    return total


@helper
def _stirling_leading(order: int, x: float) -> float:
    """The order-th derivative of (x − ½) log x − x + ½ log 2π."""
    if order == 0:
        return (x - 0.5) * math.log(x) - x + 0.5 * math.log(2.0 * math.pi)
    slope = math.log(x) if order == 1 else _reciprocal_derivative(order - 2, x)
    return slope - 0.5 * _reciprocal_derivative(order - 1, x)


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
        total -= _reciprocal_derivative(order, x)
        x += 1.0
    return total + _stirling_leading(order + 1, x) + _stirling_series(order + 1, x)


@helper
def stirling_error(n: float, x: float) -> float:
    """The n-th derivative of what Stirling's formula leaves of log Γ(x)."""
    order = int(n)
    if x >= _ASYMPTOTIC + order:
        return _stirling_series(order, x)
    return (gammaln(x) if order == 0 else polygamma(n - 1.0, x)) - _stirling_leading(order, x)
