"""Distributions made from another."""

from typing import Any

import numpy as np

from relaplace.dist.base import Generator, Shape, Univariate, guard
from relaplace.tape.sites import mistake
from relaplace.tape.traced import Traced, lift


def _univariate(wrapper: str, base: Any) -> Univariate:
    if not isinstance(base, Univariate):
        what = f"{wrapper} needs a distribution of one number."
        raise mistake(what, "Pass one such as dist.Poisson(mean).")
    return base


class ZeroInflated(Univariate):
    """Zero with probability p, and otherwise a draw from `base`, which may be zero too."""

    _arguments = ("base", "p")
    _has_atom_at_zero = True

    def __init__(self, base: Univariate, p: Any) -> None:
        self.base, self.p = _univariate("ZeroInflated", base), lift(p)
        self._discrete, self._support = base._discrete, f"zero and {base._support}"

    def _range(self) -> tuple[Any, Any]:
        return self.base._range()

    def _outside(self, x: Any) -> Any:
        return (x != 0) & self.base._outside(x)

    def _unobservable(self, x: Any) -> Any:
        return (x != 0) & self.base._unobservable(x)

    def _log_density(self, x: Any) -> Any:
        p, density = self.p, self.base.logpdf(x)
        if self.base._has_atom_at_zero:
            # Where both terms underflow, p is zero and the base speaks alone.
            mass = p + (1 - p) * np.exp(density)
            at_zero = np.where(mass > 0, np.log(mass), density)
        else:
            at_zero = np.log(p)
        return np.where(x == 0, at_zero, np.log1p(-p) + density) + guard(p, 1 - p)

    def _tail(self, x: Any, upper: bool) -> Any:
        return self.p * (x < 0 if upper else x >= 0) + (1 - self.p) * self.base._tail(x, upper)

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        return np.where(rng.random(shape) < self.p, 0, self.base._draw(rng, shape))


class Truncated(Univariate):
    """`base`, given lower ≤ x ≤ upper. None is no limit; `lower=1` leaves out a count's zeros."""

    _arguments = ("base", "lower", "upper")

    def __init__(self, base: Univariate, lower: Any = None, upper: Any = None) -> None:
        self.base = _univariate("Truncated", base)
        self.lower, self.upper = _limit(lower, -np.inf), _limit(upper, np.inf)
        self._discrete, self._has_atom_at_zero = base._discrete, base._has_atom_at_zero
        self._support = f"{base._support}, within the limits"

    def _range(self) -> tuple[Any, Any]:
        low, high = self.base._range()
        low = low if self.lower is None else np.maximum(low, self.lower)
        return low, high if self.upper is None else np.minimum(high, self.upper)

    def _outside(self, x: Any) -> Any:
        outside = self.base._outside(x)
        outside = outside if self.lower is None else (x < self.lower) | outside
        return outside if self.upper is None else (x > self.upper) | outside

    def _unobservable(self, x: Any) -> Any:
        return self._outside(x) | self.base._unobservable(x)

    def _log_density(self, x: Any) -> Any:
        return self.base._log_density(x) - self._log_mass(self._floor(), self.upper)

    def _floor(self) -> Any:
        """The largest value that is left out below."""
        if self.lower is None or not self._has_atom_at_zero:
            return self.lower
        if self._discrete:
            return np.ceil(self.lower) - 1
        return np.where(self.lower == 0, -np.finfo(float).tiny, self.lower)

    def _log_mass(self, low: Any, high: Any) -> Any:
        """log P(low < X ≤ high) under the base, from whichever tail loses no digits."""
        base = self.base
        if low is None:
            return np.float64(0.0) if high is None else _log_tail(base, high, False)
        if high is None:
            if self._discrete and not isinstance(low, Traced) and np.all(low == 0):
                return np.log(-np.expm1(base.logpdf(low)))
            return _log_tail(base, low, True)
        below, above = _log_tail(base, low, False), _log_tail(base, low, True)
        left = below < above
        whole = np.where(left, _log_tail(base, high, False), above)
        part = np.where(left, below, _log_tail(base, high, True))
        return whole + np.where(part == -np.inf, 0.0, np.log(-np.expm1(part - whole)))

    def _tail(self, x: Any, upper: bool) -> Any:
        low, high = self._floor(), self.upper
        x = x if low is None else np.maximum(x, low)
        x = x if high is None else np.minimum(x, high)
        part = self._log_mass(x, high) if upper else self._log_mass(low, x)
        return np.exp(part - self._log_mass(low, high))

    def _draw(self, rng: Generator, shape: Shape) -> Any:
        """Invert the cdf, by bisection over the floats in their order as integers."""
        target = rng.random(shape)
        high = np.full(shape, 2.0**62 if self._discrete else np.finfo(float).max).view(np.int64)
        low = -high

        def as_float(rank: Any) -> Any:
            return np.copysign(np.asarray(np.abs(rank)).view(float), rank)

        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            reached = self.cdf(as_float(middle)) > target
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return as_float(high).astype(np.int64) if self._discrete else as_float(high)


def _limit(value: Any, end: float) -> Any:
    value = None if value is None else lift(value)
    return None if not isinstance(value, Traced) and np.ndim(value) == 0 and value == end else value


def _log_tail(base: Univariate, x: Any, upper: bool) -> Any:
    """An infinite limit among finite ones gives a constant, which has no slope to go wrong."""
    endless = np.where((x > 0) == upper, -np.inf, 0.0)
    return np.where(np.isinf(x), endless, base._log_tail(x, upper))
