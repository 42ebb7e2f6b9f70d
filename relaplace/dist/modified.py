"""Distributions made from another."""

from typing import Any

import numpy as np

from relaplace.dist.base import Distribution
from relaplace.dist.counts import as_counts, snapped
from relaplace.dist.custom import as_family
from relaplace.dist.family import PROBABILITY, TINY, Generator, Univariate, guards
from relaplace.dist.formulas import choose, log1mexp
from relaplace.support.types import Shape
from relaplace.tape.tracing.sites import mistake
from relaplace.tape.tracing.traced import Traced, lift, plain, tape_of

_NARROW = 3e-3  # an interval with less of its tail's mass is integrated, if the density is smooth
_LEAST_TAIL = 1e-7  # the least upper tail that is taken from a user's cdf
_FARTHEST = 1e13  # beyond this log mass, its rounding error would swamp the density


def part_of(whole: str, given: Any) -> Univariate:
    """A distribution that another is made from."""
    if not isinstance(part := as_family(given), Univariate):
        what = f"{whole} needs a distribution of one number."
        raise mistake(what, "Pass one such as dist.Poisson(mean).")
    if given is not part and (given.discrete is None or given.support is None):
        what = f"{whole} must know which values {part.name} can take."
        raise mistake(what, "State both in its class: discrete = True, support = (0, np.inf).")
    if part.is_outermost:
        what = f"{whole} cannot be made from a {part.name}."
        raise mistake(what, f"Make the {part.name} from the {whole} instead.")
    return part


class _Modified(Univariate):
    def __init__(self, base: Any) -> None:
        self.base = part_of(self.name, base)
        self.has_modes, self.is_circular = self.base.has_modes, self.base.is_circular
        self.discrete, self.is_custom = self.base.discrete, self.base.is_custom

    def guards(self) -> list[Any]:
        return self.base.guards() + super().guards()

    def require_valid(self) -> None:
        self.base.require_valid()
        super().require_valid()


class ZeroInflated(_Modified):
    """Zero with probability p, and otherwise a draw from `base`, which may be zero too."""

    arguments = ("base", "p")
    valid_ranges = (None, PROBABILITY)
    has_atom_at_zero = True

    def __init__(self, base: Distribution, p: Any) -> None:
        super().__init__(base)
        self.p, self.support_text = lift(p), f"zero and {self.base.support_text}"

    def ends(self) -> tuple[Any, Any]:
        return self.base.ends()

    def _nonzero(self, x: Any) -> Any:
        return (snapped(x) if self.discrete else x) != 0

    def outside(self, x: Any) -> Any:
        return self._nonzero(x) & self.base.outside(x)

    def unobservable(self, x: Any) -> Any:
        return self._nonzero(x) & self.base.unobservable(x)

    def _with_zeros(self, log_share: Any) -> Any:
        """log(p + (1 − p) share), where the sum may underflow or be near 1."""
        p = self.p
        mass = p + (1 - p) * np.exp(log_share)
        small = np.where(mass > TINY, np.log(mass), np.logaddexp(np.log(p), log_share))
        return np.where(mass > 0.5, np.log1p((1 - p) * np.expm1(log_share)), small)

    def atoms(self) -> list[Any]:
        return [0.0, *self.base.atoms()]

    def log_density(self, x: Any) -> Any:
        density = self.base.logpdf(x)
        return choose(
            x == 0,
            lambda: self._with_zeros(density) if self.base.has_atom_at_zero else np.log(self.p),
            lambda: np.log1p(-self.p) + density,
        )

    def log_tail(self, x: Any, upper: bool) -> Any:
        tail = self.base.log_tail(x, upper)
        has_zeros = x < 0 if upper else x >= 0
        return choose(has_zeros, lambda: self._with_zeros(tail), lambda: np.log1p(-self.p) + tail)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return np.where(rng.random(shape) < self.p, 0, self.base.draw(rng, shape))


class Limited(_Modified):
    """With a lower limit and an upper one, either of which may be None."""

    arguments = ("base", "lower", "upper")

    def __init__(self, base: Distribution, lower: Any = None, upper: Any = None) -> None:
        super().__init__(base)
        self.lower, self.upper = _limit(base, lower, -np.inf), _limit(base, upper, np.inf)
        self.has_atom_at_zero = self.base.has_atom_at_zero
        self.support_text = f"{self.base.support_text}, within the limits"
        if self.is_circular:
            self._cut_circle()
        self._require_room()

    def _cut_circle(self) -> None:
        """Limits need an order, which angles have only from −π to π."""
        self.support_text = "angles in radians from −π to π, within the limits"
        for limit in (plain(x) for x in (self.lower, self.upper) if x is not None):
            if np.any(np.isfinite(limit) & (abs(limit) > np.pi)):
                what = f"{self.name} has a limit beyond ±π, for angles."
                raise mistake(what, "Turn the angles, the mean and the limits to lie within ±π.")

    def _require_room(self) -> None:
        """Limits that keep nothing are allowed in some rows, which may be missing, not in all."""
        lower, upper = self.lower, self.upper
        if lower is not None and upper is not None and not tape_of(lower, upper):
            lower, upper = np.broadcast_arrays(lower, upper)
            if np.any(wrong := lower > upper):
                low, high = lower[wrong][0], upper[wrong][0]
                what = f"{self.name} has lower = {low:g} above upper = {high:g}."
                raise mistake(what, "Give the lower limit first.")
        if tape_of(lower, upper, *self.base.ends()):
            return
        low, high = self.ends()
        empty = np.ceil(low) > high if self.discrete else low >= high
        if self.has_atom_at_zero:
            empty = empty & self._beyond(np.float64(0.0))
        if np.size(empty) and np.all(empty):
            what = f"the limits of {self.name} keep none of its {self.base.name}."
            raise mistake(what, f"That is for {self.base.support_text}. Widen the limits.")

    def atoms(self) -> list[Any]:
        return [np.where(self._beyond(x), np.nan, x) for x in self.base.atoms()]

    def ends(self) -> tuple[Any, Any]:
        low, high = self.base.ends()
        low = low if self.lower is None else np.maximum(low, self.lower)
        return low, high if self.upper is None else np.minimum(high, self.upper)

    def _beyond(self, x: Any) -> Any:
        x = snapped(x) if self.discrete else x
        below = np.False_ if self.lower is None else x < self.lower
        below = below | (abs(x) > np.pi) if self.is_circular else below
        return below if self.upper is None else below | (x > self.upper)


class Truncated(Limited):
    """`base`, given lower ≤ x ≤ upper. None is no limit; `lower=1` leaves out a count's zeros."""

    def outside(self, x: Any) -> Any:
        return self._beyond(x) | self.base.outside(x)

    def guards(self) -> list[Any]:
        both = self.lower is not None and self.upper is not None
        terms = super().guards() + (guards(self.upper - self.lower) if both else [])
        if self.is_custom and self.lower is not None:
            if np.any(plain(above := self.base.tail(self._floor(), True)) < _LEAST_TAIL):
                what = f"Truncated keeps a far tail of {self.base.name}, where 1 − cdf is lost."
                raise mistake(what, "Start nearer, or write the truncated density as your own.")
            terms += guards(above - _LEAST_TAIL)
        return terms

    def unobservable(self, x: Any) -> Any:
        return self.outside(x) | self.base.unobservable(x)

    def log_density(self, x: Any) -> Any:
        density = self.base.log_density(x) - self._log_kept()
        return np.where(density > 0, 0.0, density) if self.discrete else density

    def _log_kept(self) -> Any:
        """NaN if nothing is kept, or too little for any digit of the density to be right."""
        mass = self._log_mass(self._floor(), self.upper)
        return mass * sum(guards(mass + _FARTHEST), 1.0)

    def _floor(self) -> Any:
        """The largest value that is left out below."""
        if self.lower is None or not self.has_atom_at_zero:
            return self.lower
        if self.discrete:
            return np.ceil(self.lower) - 1
        return np.where(self.lower == 0, -TINY, self.lower)

    def _log_mass(self, low: Any, high: Any) -> Any:
        """log P(low < X ≤ high) under the base, from whichever tail loses no digits."""
        base = self.base
        if low is None:
            return np.float64(0.0) if high is None else tail_to(base, high, False)
        if high is None:
            return tail_to(base, low, True)
        below, above = tail_to(base, low, False), tail_to(base, low, True)
        left = below < above
        whole = np.where(left, tail_to(base, high, False), above)
        part = np.where(left, below, tail_to(base, high, True))
        mass = whole + np.where(part == -np.inf, 0.0, log1mexp(part - whole))
        integral, smooth = self._integral(low, high)
        mass = np.where(smooth & (whole - part < _NARROW), integral, mass)
        return np.where(high <= low, -np.inf, mass)

    def _integral(self, low: Any, high: Any) -> tuple[Any, Any]:
        """The log mass by Gauss's three-point rule for an integral or a sum, and if that holds."""
        first, last = self.base.ends()
        if self.discrete:
            start, end = np.maximum(low + 1, np.ceil(first)), np.floor(np.minimum(high, last))
            width = end - start + 1
            variance = (width * width - 1) / 12
            square = np.maximum((3 * width * width - 7) / 20, 0.01)
            reach, weight = np.where(width > 1, np.sqrt(square), 0.0), variance / (2 * square)
        else:
            start, end = np.maximum(low, first), np.minimum(high, last)
            width = end - start
            reach, weight = np.sqrt(0.15) * width, 5 / 18
        nodes = ((start + end) / 2 + side * reach for side in (0, -1, 1))
        middle, left, right = map(self.base.log_density, nodes)
        left, right = left - middle, right - middle
        smooth = (abs(left - right) < 0.03) & (abs(left + right) < 1e-4)
        if self.has_atom_at_zero:
            smooth = smooth & ((low >= 0) | (high < 0))
        bend = np.log1p(weight * (np.expm1(left) + np.expm1(right)))
        return middle + np.log(width) + bend, smooth

    def log_tail(self, x: Any, upper: bool) -> Any:
        low, high = self._floor(), self.upper
        x = np.floor(x) if self.discrete else x
        x = x if low is None else np.maximum(x, low)
        x = x if high is None else np.minimum(x, high)
        tail = (self._log_mass(x, high) if upper else self._log_mass(low, x)) - self._log_kept()
        return np.where(tail > 0, 0.0, tail)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        with np.errstate(all="ignore"):
            if np.isnan(self._log_kept()).any():
                what = "the limits of Truncated keep too little of its mass to draw from."
                raise mistake(what, "Widen the limits, or look for NaN among the parameters.")
            draws = self.quantile(np.log(rng.random(shape)))
        return as_counts(draws) if self.discrete else draws


class Hurdle(ZeroInflated):
    """Zero with probability p, and otherwise a draw from `base` that is not zero."""

    def __init__(self, base: Distribution, p: Any) -> None:
        super().__init__(base, p)
        if self.base.has_atom_at_zero:
            if np.any(plain(self.base.ends()[0]) < 0):
                what = f"Hurdle is given a {self.base.name} that has zeros and negative values too."
                raise mistake(what, "Give it one whose values are zero or more.")
            self.base = Truncated(self.base, lower=1.0 if self.discrete else TINY)

    def ends(self) -> tuple[Any, Any]:
        low, high = self.base.ends()
        return np.where(low == TINY, 0.0, low), high

    def log_density(self, x: Any) -> Any:
        positive = np.log1p(-self.p) + self.base.logpdf(np.where(x == 0, 1.0, x))
        return np.where(x == 0, np.log(self.p), positive)


def _limit(base: Distribution, value: Any, end: float) -> Any:
    if value is None:
        return None
    value = snapped(lift(value)) if base.discrete else lift(value)
    return None if not isinstance(value, Traced) and np.ndim(value) == 0 and value == end else value


def tail_to(base: Univariate, x: Any, upper: bool) -> Any:
    """An infinite limit among finite ones gives a constant, which has no slope to go wrong."""
    endless = np.where((x > 0) == upper, -np.inf, 0.0)
    return choose(np.isinf(x), lambda: endless, lambda: base.log_tail(x, upper))
