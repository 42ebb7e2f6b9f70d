"""The values that an observation may take. A user's distribution shows them by its cdf."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from relaplace.dist.custom import Custom
from relaplace.dist.family import Univariate
from relaplace.support.types import Floats


class Support(NamedTuple):
    low: float
    high: float
    discrete: bool
    atom: bool  # at zero, which is left out of the range

    def free(self, y: Any) -> Any:
        """A scale on which the density is smooth, and dies away at each open end."""
        if self.discrete:
            return np.log(y)
        left = np.log(y - self.low) if self.low > -math.inf else 0.0
        right = np.log(self.high - y) if self.high < math.inf else 0.0
        return y if self.low == -self.high == -math.inf else left - right

    def bound(self, t: float) -> tuple[float, float]:
        """The value at t, and the log of its slope."""
        low, high = self.low, self.high
        if self.discrete:
            y = float(np.clip(np.rint(np.exp(t)), low, high))
            return y, math.log(y)
        if low > -math.inf and high < math.inf:
            slope = math.log(high - low) + special.log_expit(t) + special.log_expit(-t)
            return low + (high - low) * special.expit(t), slope
        if low > -math.inf:
            return low + np.exp(t), t
        return (high - np.exp(-t), -t) if high < math.inf else (t, 0.0)


def atoms(y: Floats, distribution: Univariate) -> tuple[bool, Any]:
    """Whether the values are counts, and where zero has a probability of its own."""
    if not isinstance(distribution, Custom) or distribution.own.discrete:
        return distribution.discrete, distribution.has_atom_at_zero

    def jumps(x: Any, below: Any) -> Any:
        mass = np.exp(distribution.logpdf(x))
        return (mass > 0) & np.isclose(distribution.cdf(x) - below, mass, 1e-6, 1e-15)

    # A jump at zero alone is no sign of counts.
    stepped = (y != 0) & jumps(y, distribution.cdf(y - 1)) | jumps(y + 1, distribution.cdf(y))
    counts = distribution.own.discrete is None and np.all((stepped & (y % 1 == 0)) | np.isnan(y))
    zero = np.zeros_like(y)
    return bool(counts), counts | (jumps(zero, 0.0) & (distribution.cdf(zero) > 1e-12))


def supports(y: Floats, distribution: Univariate, other: Univariate) -> list[Support]:
    """That of each value that is present. `other` is the distribution at other random effects.

    An end that moves with the random effects is no end of the predictive distribution.
    """
    (discrete, atom), ends = atoms(y, distribution), []
    for sign in (-1.0, 1.0):
        end, moved = (_end(y, each, discrete, sign) for each in (distribution, other))
        ends.append(np.where(abs(end - moved) <= 1e-9 * abs(y - end), end, sign * np.inf))
    if discrete:
        ends[0] = np.where(distribution.cdf(0 * y - 1) > 1e-9, np.nan, np.maximum(ends[0], 0.0))
    rows = np.stack(np.broadcast_arrays(*ends, atom & ~(discrete & (ends[0] > 0))), -1)
    return [Support(low, high, discrete, bool(x)) for low, high, x in rows[~np.isnan(y)].tolist()]


def _end(y: Floats, distribution: Univariate, discrete: bool, sign: float) -> Floats:
    """By bisection, the last value on one side of y where density and cdf make sense together.

    A formula is seldom guarded, so beyond its range it may give anything.
    """

    def holds(x: Floats) -> Any:
        x = np.rint(x) if discrete else x
        log_density, cdf = distribution.logpdf(x), distribution.cdf(x)
        mass = np.exp(log_density) * (1.0 if discrete else abs(x - y))
        has_room = mass <= cdf + 1e-9 if discrete else (cdf > 0) & (cdf < 1) | (mass < 1e-9)
        return np.isfinite(log_density) & (abs(cdf - 0.5) <= 0.5 + 1e-12) & has_room

    inside, outside = y, y + sign * (100 if discrete else 1e6) * (abs(y) + 1)
    endless = holds(outside)
    for _ in range(0 if np.all(endless | np.isnan(y)) else 100):
        good = holds(middle := (inside + outside) / 2)
        inside, outside = np.where(good, middle, inside), np.where(good, outside, middle)
    return np.where(endless, sign * np.inf, np.rint(inside) if discrete else inside)
