"""The incomplete gamma and beta functions, as series and continued fractions of a fixed depth.

Spelling them out on the tape gives their derivatives in every argument. Where the depth is not
enough, the result is NaN and never a wrong number.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from relaplace.tape.traced import UFUNCS, lift, tape_of

_DEPTH = 300  # where the shapes are parameters: enough for 1,000 at the least
_CONVERGED = 1e-14


def _depth(*shapes: Any) -> int:
    if tape_of(*shapes):
        return _DEPTH
    return 100 + math.ceil(
        9 * math.sqrt(max(np.max(np.nan_to_num(s), initial=1.0) for s in shapes))
    )


def _fraction(first: Any, terms: Callable[[int], tuple[Any, Any]], depth: int) -> Any:
    """1 / (b₀ + a₁ / (b₁ + a₂ / …)), as a sum of the differences between its convergents."""
    ratio = change = total = 1 / first
    for k in range(1, depth):
        numerator, denominator = terms(k)
        previous = numerator * ratio
        ratio = 1 / (denominator + previous)
        change = -change * previous * ratio
        total = total + change
    return np.where(abs(change) <= _CONVERGED * abs(total), total, np.nan)


def _gamma_tails(a: Any, x: Any) -> tuple[Any, Any]:
    a, x = lift(a), lift(x)
    depth, low = _depth(a), x < a + 1
    front = np.exp(a * np.log(x) - x - special.gammaln(a))
    term = total = 1 / a
    for k in range(1, depth):
        term = term * x / (a + k)
        total = total + term
    lower = front * np.where(term <= _CONVERGED * total, total, np.nan)
    upper = front * _fraction(x + 1 - a, lambda k: (k * (a - k), x + (2 * k + 1) - a), depth)
    lower, upper = np.where(x == 0, 0.0, lower), np.where(x == np.inf, 0.0, upper)
    return np.where(low, lower, 1 - upper), np.where(low, 1 - lower, upper)


def _beta_tails(a: Any, b: Any, x: Any) -> tuple[Any, Any]:
    a, b, x = lift(a), lift(b), lift(x)
    depth, low = _depth(a, b), x * (a + b + 2) < a + 1
    front = np.exp(a * np.log(x) + b * np.log1p(-x) - special.betaln(a, b))
    p, q, y = np.where(low, a, b), np.where(low, b, a), np.where(low, x, 1 - x)

    def terms(k: int) -> tuple[Any, float]:
        m = k // 2
        above = -(p + m) * (p + q + m) if k % 2 else m * (q - m)
        return above * y / ((p + (k - 1)) * (p + k)), 1.0

    tail = np.where(y == 0, 0.0, front * _fraction(1.0, terms, depth) / p)
    return np.where(low, tail, 1 - tail), np.where(low, 1 - tail, tail)


UFUNCS.update(
    {
        special.gammainc: lambda a, x: _gamma_tails(a, x)[0],
        special.gammaincc: lambda a, x: _gamma_tails(a, x)[1],
        special.betainc: lambda a, b, x: _beta_tails(a, b, x)[0],
        special.betaincc: lambda a, b, x: _beta_tails(a, b, x)[1],
    }
)
