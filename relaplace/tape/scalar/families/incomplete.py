"""The incomplete beta and gamma functions, as the tails of one distribution.

If X is Beta(a, b), then T = logit X − log(a / b) is the log of an F variate, with its mode at zero.
Its upper tail is the lower tail of (b, a, −t). With b infinite, T = log(Y / a) for a gamma Y of
shape a. Shapes enter through their reciprocals, so that this limit is no special case.
"""

import math

import numpy as np

from relaplace.support.kernels.jit import helper, inlined, kernel
from relaplace.tape.scalar import special
from relaplace.tape.scalar.families import jets
from relaplace.tape.scalar.families.jets import Jet

_LOG_TWO_PI = math.log(2 * math.pi)
_MOST_TERMS = 400  # which no series or fraction comes near, in the region where it is used
_SMALL_SHAPE = 0.25  # below it the lower tail may be so near 1 that its log needs a series
_LARGE_SHAPE = 500.0  # above it the fraction is slow within four standard deviations of the mode
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


@kernel
def log_f_density(order: int, axes: int, x: float, y: float, w: float) -> float:
    """The log density of T, in (a, b, t)."""
    a, b, t = jets.seeds(order, axes, x, y, w)
    if not (x > 0.0 and y > 0.0):
        return math.nan
    return jets.partial(log_density(a, b, t))


@kernel
def log_f_tail(order: int, axes: int, x: float, y: float, w: float) -> float:
    """log P(T ≤ t), in (a, b, t)."""
    a, b, t = jets.seeds(order, axes, x, y, w)
    return jets.partial(log_tail(a, b, t))


@helper
def stirling_error(x: Jet) -> Jet:
    at, needed = jets.value(x), jets.depth(x)
    first = special.stirling_error(1.0, at) if needed > 0 else 0.0
    second = special.stirling_error(2.0, at) if needed > 1 else 0.0
    third = special.stirling_error(3.0, at) if needed > 2 else 0.0
    return jets.compose(x, special.stirling_error(0.0, at), first, second, third)


@inlined
def expm1_gap(x: Jet) -> Jet:
    at = jets.value(x)
    slope, bend = (math.expm1(at), math.exp(at)) if jets.depth(x) else (0.0, 0.0)
    return jets.compose(x, special.expm1_gap(at), slope, bend, bend)


@helper
def _log1p_shortfall(x: Jet) -> Jet:
    """1 − log(1 + x) / x, for x from −½ to 1, by the series of artanh."""
    ratio = x / (2.0 + x)
    square = ratio * ratio
    power, total = square, square / 3.0
    for k in range(2, _MOST_TERMS):
        power *= square
        term = power * (1.0 / (2 * k + 1))
        if not jets.matters(term, total):
            break
        total += term
    return (x - 2.0 * total) / (2.0 + x)


@helper
def _log_peak(a: Jet, b: Jet) -> Jet:
    errors = stirling_error(a + b) - stirling_error(a) - stirling_error(b)
    return errors - 0.5 * (jets.log(1.0 / a + 1.0 / b) + _LOG_TWO_PI)


@helper
def _fall(a: Jet, b: Jet, t: Jet) -> Jet:
    """How far the log density at t is below its peak: (a + b) log(1 + p (eᵗ − 1)) − a t."""
    if a > b:
        a, b, t = b, a, -t
    odds = a / b
    p = odds / (1.0 + odds)
    if abs(jets.value(t)) == math.inf or (t > 709.0 and p == 0.0):
        return math.inf
    growth = jets.expm1(t)
    if p * growth < 1.0:
        return a * (expm1_gap(t) - growth * _log1p_shortfall(p * growth))
    return (a + b) * (jets.log(p) + jets.log1p(jets.exp(-t - jets.log(odds)))) + b * t


@inlined
def log_density(a: Jet, b: Jet, t: Jet) -> Jet:
    return _log_peak(a, b) - _fall(a, b, t)


@helper
def log_tail(a: Jet, b: Jet, t: Jet) -> Jet:
    """The tail that a fraction or a series converges for, or else one minus it."""
    if abs(jets.value(t)) == math.inf and a >= 0.0 and b >= 0.0:
        return 0.0 if t > 0.0 else -math.inf
    if not (a > 0.0 and b > 0.0 and t == t):
        return math.nan
    p, q, size = 1.0 / (1.0 + b / a), 1.0 / (1.0 + a / b), 1.0 / (1.0 / a + 1.0 / b)
    if a == math.inf or b == math.inf:
        p, q = jets.constant(t, a == math.inf), jets.constant(t, b == math.inf)
    # Here x is the beta variate, y = 1 − x, and `excess` is a y − b x.
    small, gap = (jets.exp(-t), jets.expm1(-t)) if t > 0.0 else (jets.exp(t), -jets.expm1(t))
    up, down = (jets.constant(t, 1.0), small) if t > 0.0 else (small, jets.constant(t, 1.0))
    whole = p * up + q * down
    x, y, bx, ay = p * up / whole, q * down / whole, size * up / whole, size * down / whole
    excess = size * gap / whole
    if abs(jets.value(excess)) == math.inf:
        return 0.0 if t > 0.0 else -math.inf
    # The fraction begins with 1 / (1 + excess), which must be kept from its pole on either side.
    flip = excess < 0.9 * (x - y)
    if flip:
        a, b, t, x, y, bx, excess = b, a, -t, y, x, ay, -excess
    if a < _SMALL_SHAPE:
        tail = _log_series(a, b, t, x, bx)
    elif size > _LARGE_SHAPE and size * t * t < 16.0:
        tail = _log_peak(a, b) + jets.log(_quadrature(a, b, t, jets.value(size)))
    else:
        tail = log_density(a, b, t) + jets.log(_fraction(1.0 / a, x, y, bx, excess))
    return jets.log1mexp(tail) if flip else tail


@helper
def _fraction(inverse: Jet, x: Jet, y: Jet, bx: Jet, excess: Jet) -> Jet:
    """The tail over the density, by the fraction of DiDonato and Morris (1992). `inverse` is 1 / a.

    It is summed as the differences between its convergents.
    """
    before = 1.0 / (1.0 + inverse)  # a / (a + 2m − 1)
    total = change = ratio = (1.0 + inverse) / (1.0 + excess)
    for m in range(1, _MOST_TERMS):
        after = 1.0 / (1.0 + (2 * m + 1) * inverse)
        shared = m * (bx - m * x) * before
        numerator = shared * ((1.0 + (m - 1) * inverse) * before)
        numerator *= x + (bx + (m - 1) * x) * inverse
        denominator = (1.0 + m * inverse) * after * (excess + m * y + (m + 1))
        carried = numerator * ratio
        ratio = 1.0 / (denominator + shared * inverse + m + carried)
        change *= -(carried * ratio)
        if not jets.matters(change, total):
            return total
        total, before = total + change, after
    return math.nan


@helper
def _quadrature(a: Jet, b: Jet, t: Jet, size: float) -> Jet:
    """The tail over the peak, where the density is all but normal with variance 1 / size."""
    half = 0.5 * (jets.value(t) + math.sqrt(jets.value(t) ** 2 + 100.0 / size))
    total = jets.constant(t, 0.0)
    for k in range(len(_NODES)):
        total += _WEIGHTS[k] * jets.exp(-_fall(a, b, t - half * (1.0 + _NODES[k])))
    return half * total


@helper
def _log_series(a: Jet, b: Jet, t: Jet, x: Jet, bx: Jet) -> Jet:
    """The log of xᵃ (1 + a Σ (1 − b)ₙ xⁿ / (n! (a + n))) / (a B(a, b)), in parts of order a."""
    power, total = jets.constant(t, 1.0), jets.constant(t, 0.0)
    for n in range(1, _MOST_TERMS):
        power *= x - bx * (1.0 / n)
        term = power / (a + n)
        if n > 3 and not jets.matters(term, total):
            break
        total += term
    log_bx = t + jets.log(a) + jets.log1p(-x)
    rising = _log_rising(1.0 / b, a) - _log_rising(jets.constant(t, 1.0), a)
    return a * log_bx + rising + jets.log1p(a * total)


@helper
def _log_rising(inverse: Jet, a: Jet) -> Jet:
    """log(Γ(b + a) / (Γ(b) bᵃ)) for a small a, with an error in proportion. `inverse` is 1 / b."""
    product, u, steps = jets.constant(a, 0.0), inverse, 0
    while u > 1 / 12:
        product += a * u * (1.0 + product)
        steps += 1
        u = inverse / (1.0 + steps * inverse)
    # Stirling's series at v less that at u, as (v − u) times their divided difference.
    step = a * u
    v = u / (1.0 + step)
    at_u, divided = jets.constant(a, 0.0), jets.constant(a, 0.0)
    for k in range(len(special.STIRLING) - 1, -1, -1):
        divided = divided * v * v + at_u * (u + v)
        at_u = at_u * u * u + special.STIRLING[k]
    series = step * v * (divided * v + at_u)
    main = (a - 0.5) * jets.log1p(step) - a * _log1p_shortfall(step) - series
    return main + a * jets.log1p(steps * inverse) - jets.log1p(product)
