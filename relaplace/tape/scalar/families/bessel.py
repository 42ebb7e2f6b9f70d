"""Bessel functions of a real order and argument."""

import math

from scipy.special import cython_special

from relaplace.support.kernels.jit import kernel, special_function

_jv, _yv, _iv, _ive = (special_function(cython_special, x, 2) for x in ("jv", "yv", "iv", "ive"))
_i0e, _i1e = (special_function(cython_special, x) for x in ("i0e", "i1e"))


@kernel
def jv(order: int, axes: int, x: float, y: float, w: float) -> float:
    return _jv(x, y)


@kernel
def yv(order: int, axes: int, x: float, y: float, w: float) -> float:
    return _yv(x, y)


@kernel
def iv(order: int, axes: int, x: float, y: float, w: float) -> float:
    return _iv(x, y)


@kernel
def ive(order: int, axes: int, x: float, y: float, w: float) -> float:
    """SciPy's own is slow at the commonest orders, and gives up at a huge argument."""
    if x == 0.0 or abs(x) == 1.0:
        return _i1e(y) if x else _i0e(y)
    if not y > 1e8 * (1.0 + x * x):
        return _ive(x, y)
    return (1.0 - (4 * x * x - 1) / (8 * y)) / math.sqrt(2 * math.pi * y)


@kernel
def kve(order: int, axes: int, x: float, y: float, w: float) -> float:
    """A partial of eʸ Kₓ(y) = ∫ exp(−y (cosh t − 1)) cosh(x t) dt, taken under the integral.

    No term cancels another, and the trapezoid rule is exact for it once a step is under its width.
    """
    in_y = 0
    for k in range(order):
        in_y += axes >> 2 * k & 1
    in_x, nu = order - in_y, abs(x)
    sign = (-1.0 if in_y & 1 else 1.0) * (-1.0 if in_x & 1 and x < 0.0 else 1.0)
    if not (0.0 < y < math.inf and nu < math.inf):
        return sign * math.inf if y == 0.0 else 0.0 if y == math.inf else math.nan
    step = 1.0 / math.sqrt(22.0 + 2.0 * order + 2.4 * math.hypot(nu, y))
    # Here s = sinh(t / 2), c = cosh(t / 2) and gap = 1 − exp(−2 ν t), each by its addition formula.
    s, c, gap = 0.0, 1.0, 0.0
    s1, c1, gap1 = math.sinh(0.5 * step), math.cosh(0.5 * step), -math.expm1(-2.0 * nu * step)
    total = 0.0 if order else 0.5
    for k in range(1, 1_000_000):
        t, gap = k * step, gap + (1.0 - gap) * gap1
        s, c = (
            (s * c1 + c * s1, c * c1 + s * s1) if k & 15 else (math.sinh(t / 2), math.cosh(t / 2))
        )
        term = math.exp(nu * t - 2.0 * y * s * s) * (0.5 * gap if in_x & 1 else 1.0 - 0.5 * gap)
        for j in range(order):
            term *= t if j < in_x else 2.0 * s * s
        total += term
        if not term > 1e-17 * total:
            break
    return sign * step * total
