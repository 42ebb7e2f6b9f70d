"""Scalar special functions for kernels: SciPy's where it has them, and the rest written here."""

import math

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
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400)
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
