"""The values that an observation may take. A user's distribution shows them by its cdf."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from relaplace.dist.custom import Custom
from relaplace.dist.family import Univariate
from relaplace.support.types import Floats

_SHARES = (1e-4, 0.02, 0.2, 0.5, 0.8, 0.98, 1 - 1e-4)


class Support(NamedTuple):
    low: float
    high: float
    discrete: bool
    atoms: tuple[float, ...]  # values that have probabilities of their own, apart from the range

    def free(self, y: Any) -> Any:
        """A scale on which the density is smooth, and dies away at each open end."""
        if self.discrete:
            return np.log(y)
        left = np.log(y - self.low) if self.low > -math.inf else 0.0
        right = np.log(self.high - y) if self.high < math.inf else 0.0
        return y if self.low == -self.high == -math.inf else left - right

    def bend(self, y: float) -> float:
        """For a continuous value, the slope in t of the log slope that `bound` gives."""
        if self.low > -math.inf and self.high < math.inf:
            return (self.low + self.high - 2 * y) / (self.high - self.low)
        return float(self.low > -math.inf) - float(self.high < math.inf)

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


def kind_of(y: Floats, distribution: Univariate) -> tuple[bool, Any]:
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


def supports(y: Floats, distribution: Univariate, other: Univariate) -> list[tuple[Support, Any]]:
    """That of each value that is present, and quantiles that reach all the modes within it.

    `other` is the distribution at other random effects. An end that moves with those is no end of
    the predictive distribution.
    """
    (discrete, atom), ends, limits = kind_of(y, distribution), [], []
    for sign in (-1.0, 1.0):
        far = y + sign * (100 if discrete else 1e6) * (abs(y) + 1)
        far = np.maximum(far, 0.0) if discrete else far
        end, moved = ((_last_count if discrete else _end)(y, far, x) for x in (distribution, other))
        ends.append(np.where(abs(end - moved) <= 1e-4 * abs(y - end), end, sign * np.inf))
        limits.append(np.where(np.isfinite(end), end, far))
    cdf, whole = distribution.cdf, np.floor if discrete else np.asarray
    has_negatives = cdf(0 * y) - np.exp(distribution.logpdf(0 * y)) > 1e-9
    if discrete:  # NaN marks counts that may be negative
        low, atom = np.where(has_negatives, np.nan, np.maximum(ends[0], 0.0)), ends[0] <= 0
    else:
        low = np.where(atom & ~has_negatives, 0.0, ends[0])
    shares = [p + (1 - p) * np.where(atom, cdf(0 * y), 0.0) for p in _SHARES]
    quantiles = [
        _bisect(lambda x, p=p: cdf(whole(x)) < p, limits[0], limits[1], discrete) for p in shares
    ]
    rows = np.stack(np.broadcast_arrays(low, ends[1], atom, *quantiles), -1)
    return [(Support(x[0], x[1], discrete, (0.0,) * bool(x[2])), x[3:]) for x in rows[~np.isnan(y)]]


def _end(y: Floats, far: Floats, distribution: Univariate) -> Floats:
    """The last value on the way to `far` at which the density and the cdf make sense together.

    A formula is seldom guarded, so beyond its range it may give anything.
    """

    def holds(x: Floats) -> Any:
        log_density, cdf = distribution.logpdf(x), distribution.cdf(x)
        has_room = (cdf > 0) & (cdf < 1) | (np.exp(log_density) * abs(x - y) < 1e-9)
        return np.isfinite(log_density) & (abs(cdf - 0.5) <= 0.5 + 1e-12) & has_room

    return np.where(holds(far), (far - y) * np.inf, _bisect(holds, y, far))


def _last_count(y: Floats, far: Floats, distribution: Univariate) -> Floats:
    """The same for counts: where the cdf leaves 0, or reaches 1 other than by rounding."""
    if not np.any(far > y):
        return np.rint(_bisect(lambda x: distribution.cdf(np.floor(x)) > 0, y, far, True))
    last = np.rint(_bisect(lambda x: distribution.cdf(np.floor(x)) < 1 - 1e-12, y, far, True))
    beyond = distribution.logpdf(last + 1)
    return np.where((last == far) | (beyond > -np.inf) & (beyond < -20), np.inf, last)


def _bisect(holds: Any, inside: Floats, outside: Floats, discrete: bool = False) -> Floats:
    for _ in range(80):
        if discrete and not np.any(abs(outside - inside) > 0.1):
            break
        good = holds(middle := (inside + outside) / 2)
        inside, outside = np.where(good, middle, inside), np.where(good, outside, middle)
    return inside
