"""The textbook's formulas in mpmath, with enough digits that their cancellation does no harm."""

import mpmath as mp
import numpy as np

EPS = np.finfo(float).eps
ENDLESS = mp.mpf(10) ** 55  # stands in for an infinite shape


def spread(rng, low, high, size=None):
    """Log-uniform between two powers of ten."""
    return 10.0 ** rng.uniform(low, high, size)


def log_beta(a, b):
    return mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)


def log_choose(n, x):
    return mp.loggamma(n + 1) - mp.loggamma(x + 1) - mp.loggamma(n - x + 1)


def log1mexp(x):
    return mp.log(-mp.expm1(x)) if x > -1 else mp.log1p(-mp.exp(x))


def beta_tails(a, b, odds):
    """Both log tails, by DLMF 8.17.22. `mpmath.betainc` does not converge at large shapes."""
    if odds > (1 + mp.mpf(1e-30)) * (a + 1) / (b + 1):
        return beta_tails(b, a, 1 / odds)[::-1]
    x, small = odds / (1 + odds), mp.mpf(10) ** (60 - mp.mp.dps)
    total, c, d, m = mp.mpf(1), mp.mpf(1), mp.mpf(0), 0
    while True:
        before, top = total, a + 2 * m
        odd = -(a + m) * (a + b + m) * x / (top * (top + 1))
        m += 1
        for term in odd, m * (b - m) * x / ((top + 1) * (top + 2)):
            d, c = 1 / (1 + term * d), 1 + term / c
            total *= c * d
        if abs(total / before - 1) < small:
            lower = a * mp.log(x) - b * mp.log1p(odds) - log_beta(a, b) - mp.log(a * total)
            return lower, log1mexp(lower)


def gamma_tails(a, x):
    return beta_tails(a, ENDLESS, x / ENDLESS)


def normal_tails(z):
    far = mp.log(mp.ncdf(-abs(z)))
    return (far, log1mexp(far)) if z < 0 else (log1mexp(far), far)


def t_tails(df, t):
    far = beta_tails(df / 2, mp.mpf(0.5), df / t**2)[0] - mp.log(2)
    return (far, log1mexp(far)) if t < 0 else (log1mexp(far), far)


def _compound(mean, dispersion, power):
    count = mean ** (2 - power) / (dispersion * (2 - power))
    return count, (2 - power) / (power - 1), mean ** (1 - power) / (dispersion * (power - 1))


def tweedie(x, mean, dispersion, power):
    """The log density. A wide bell of terms is summed in strides of a quarter of its sd."""
    count, shape, rate = _compound(mean, dispersion, power)
    if x == 0:
        return -count
    peak = x ** (2 - power) / (dispersion * (2 - power))
    stride = max(int(mp.sqrt(peak * (power - 1)) / 4), 1)
    s = mp.log(count) + shape * mp.log(rate * x)
    counts = (j for k in range(-100, 130) if (j := int(peak) + k * stride) > 0)
    terms = (mp.exp(j * s - mp.loggamma(j + 1) - mp.loggamma(j * shape)) for j in counts)
    return mp.log(stride * mp.fsum(terms) / x) - count - rate * x


def tweedie_tails(x, mean, dispersion, power, terms=150):
    count, shape, rate = _compound(mean, dispersion, power)
    lower, upper = mp.exp(-count), 0
    for j in range(1, terms):
        weight = j * mp.log(count) - count - mp.loggamma(j + 1)
        below, above = gamma_tails(j * shape, rate * x)
        lower, upper = lower + mp.exp(weight + below), upper + mp.exp(weight + above)
    return (mp.log(lower), mp.log1p(-lower)) if lower < upper else (mp.log1p(-upper), mp.log(upper))


def sensitivity(function, point, held=()):
    """The sum of |argument × slope|, which is how far rounding the arguments moves the value."""
    total, step = 0.0, 1e-11
    with np.errstate(all="ignore"):
        for k in set(range(len(point))) - set(held):
            moved = [*point[:k], point[k] * (1 - step), *point[k + 1 :]]
            total += np.nan_to_num(abs(function(*moved) - function(*point)) / step, posinf=0.0)
    return total


def assert_within(found, expected, scale, roundings, points):
    """`found` is within so many roundings of `scale`, and is infinite where `expected` is."""
    with np.errstate(all="ignore"):
        errors = np.where(found == expected, 0.0, abs(found - expected) / (EPS * scale + 1e-300))
    worst = np.argmax(np.nan_to_num(errors, nan=np.inf))
    point = [float(each[worst]) for each in points]
    assert errors[worst] <= roundings, f"{found[worst]!r} for {expected[worst]!r} at {point}"
