"""Where an observation falls in its predictive distribution, which is known only up to a constant.

`cost(y)` is minus the log of that density. Each value is dear, so a spline through a few is summed
or integrated, and checked against more until it predicts them. A value is NaN if it could not be
worked out, which takes longest of all.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from relaplace.inference.residuals.support import Support

Cost = Callable[[float], float]

_TAIL = 10.0  # how far the cost is followed past that of the observation, or of the mode
_ACCURACY = 0.01  # of the spline at the mode; the point that tests it then gains another digit
_FINE = 2001
_FAILURES = 3  # on one side, after which that tail is given up
_LARGEST = 1e11  # count, beyond which rounding swamps a density
_MOST = 400  # values


class Shares(NamedTuple):
    below: float
    at: float
    above: float


UNKNOWN = Shares(math.nan, math.nan, math.nan)


class Hints(NamedTuple):
    typical: Any  # values that set where and how to start
    visit: bool  # whether to evaluate them all, which finds every mode
    sd: float  # roughly that on the free scale, or NaN
    is_vague: bool  # so that its residual says next to nothing, and needs less care
    log_total: float  # roughly the log of the density's sum, for when one tail is out of reach


def fitted_normal(cost: float, slope: float, y: float, support: Support) -> tuple[float, float]:
    """The score of y and the sd, on the free scale, from the normalised cost and its slope at y.

    With cost = z²/2 + log √(2π) σ and slope = z / σ, z² = W(slope² e^(2 cost) / 2π).
    """
    t = float(support.free(y))
    log_slope = support.bound(t)[1]
    slope = slope * math.exp(log_slope) - support.bend(y)
    exponent = 2 * (np.log(abs(slope)) + cost - log_slope) - math.log(2 * math.pi)
    z = np.copysign(np.sqrt(special.wrightomega(exponent)), slope)
    return float(z), float(np.exp(cost - log_slope - z * z / 2)) / math.sqrt(2 * math.pi)


class _Curve:
    """The cost on the free scale, with its Jacobian, where it has been evaluated."""

    def __init__(self, cost: Cost, support: Support, accuracy: float) -> None:
        self._cost, self._support, self._accuracy = cost, support, accuracy
        self.known: dict[float, float] = {}

    def snapped(self, t: float) -> float:
        return self._support.bound(t)[1] if self._support.discrete else t

    def at(self, t: float) -> float:
        y, log_slope = self._support.bound(t)
        support = self._support
        is_rounded = y > _LARGEST if support.discrete else not support.low < y < support.high
        return math.nan if is_rounded else self._cost(y) - log_slope

    def spread(self, t: float, step: float, cut: float) -> bool:
        """Go outwards until the cost passes `cut`. Says whether it did."""
        failures = 0
        for _ in range(60):
            trial = self.snapped(t + step)
            is_end = self._support.bound(t)[0] == self._end(step)
            if self.known[t] > cut or (is_end and self._support.discrete):
                return True
            if trial == t:
                step *= 2
                continue
            value, inner = self.at(trial), self.snapped((t + trial) / 2)
            if (failures := failures + math.isnan(value)) == _FAILURES:
                return self.known[t] > max(min(self.known.values()), cut - _TAIL) + _TAIL / 2
            if not value < cut + 2 * _TAIL and inner not in (t, trial):
                step /= 3
            elif not math.isfinite(value):
                return self._support.discrete and value == math.inf
            else:
                self.known[trial], t, step = value, trial, 1.7 * step
        return False

    def _end(self, step: float) -> float:
        return self._support.high if step > 0 else self._support.low

    def spline(self) -> Any:
        from scipy import interpolate

        t, values = np.array(sorted(self.known.items())).T
        return interpolate.CubicSpline(t, values) if len(t) > 1 else lambda _: values

    def _is_cubic(self) -> bool:
        """Whether a normal with a little skew is all that six values or more show."""
        t, values = np.array(sorted(self.known.items())).T
        if len(t) < 6:
            return False
        weights = np.exp(-np.minimum((values - values.min()) / 2, 3.0))
        powers = np.vander((t - t.mean()) / np.ptp(t), 4)
        fitted = np.linalg.lstsq(weights[:, None] * powers, weights * values)[0]
        return bool(abs(weights * (powers @ fitted - values)).max() < self._accuracy / 5)

    def refine(self, cut: float) -> bool:
        """Halve each interval until the spline predicts its middle."""
        doubtful = sorted(
            itertools.pairwise(sorted(self.known)),
            key=lambda x: sum(map(self.known.__getitem__, x)),
        )
        for halvings in range(12):
            if not 0 < len(doubtful) < _MOST - len(self.known):
                break
            spline, least, waiting, doubtful = self.spline(), min(self.known.values()), doubtful, []
            for k, (left, right) in enumerate(waiting):
                if not halvings and k < 3 and self._is_cubic():
                    return True
                if (middle := self.snapped((left + right) / 2)) not in (left, right):
                    self.known[middle] = value = self.at(middle)
                    if not math.isfinite(value):
                        return False
                    lowest = min(value, self.known[left], self.known[right])
                    allowed = self._accuracy * math.exp(min((lowest - least) / 2, 3.0))
                    if lowest < cut and abs(spline(middle) - value) > allowed:
                        doubtful += (left, middle), (middle, right)
        return not doubtful


def shares(cost: Cost, y: float, support: Support, hints: Hints) -> Shares:
    typical, visit, sd, is_vague, log_total = hints
    if math.isnan(support.low):  # counts that may be negative
        return UNKNOWN
    atoms, on_atom = support.atoms, y in support.atoms
    if support.discrete:
        low, high = max(np.ceil(support.low), 1.0), np.floor(support.high)
        while low in atoms:
            low += 1
        while high in atoms and high >= low:
            high -= 1
        support = support._replace(low=low, high=high)
    typical = typical[~np.isin(typical, [0.0, *atoms]) & np.isfinite(support.free(typical))]
    parts: list[tuple[Any, Any]] = [(atoms, [-cost(x) for x in atoms])]
    if support.high > support.low or (support.discrete and support.high == support.low):
        if not len(typical):
            typical = np.array([support.bound(0.0)[0]])
        curve, free = _Curve(cost, support, _ACCURACY * (1 + 9 * is_vague)), support.free(typical)
        first = curve.snapped(float(np.median(free) if on_atom else support.free(y)))
        curve.known[first], step = curve.at(first), 2 * float(np.std(free)) or 0.5
        step = 1.75 * sd if sd > step / 2 and not visit else step
        curve.known |= {t: curve.at(t) for t in map(curve.snapped, free if visit else ())}
        low = min(curve.known)
        high = max(curve.known)
        cut = curve.known[first] + _TAIL - 4 * is_vague
        if not math.isfinite(first + sum(curve.known.values())):
            return UNKNOWN
        sides = (np.inf, high, step), (-np.inf, low, -step)
        lost = [end for end, t, way in sides if not curve.spread(t, way, cut)]
        if len(lost) > (not is_vague) or not curve.refine(cut):
            return UNKNOWN
        parts.append(_masses(curve, support, y))
        if lost:
            reached = np.exp(special.logsumexp(np.concatenate([x for _, x in parts])) - log_total)
            if not reached < 0.95:  # The total is too rough to give a small remainder.
                return UNKNOWN
            parts.append((lost, [log_total + np.log1p(-reached)]))
    values, logs = (np.concatenate(each) for each in zip(*parts, strict=True))
    masses = special.softmax(logs)
    return Shares(*(float(masses[side].sum()) for side in (values < y, values == y, values > y)))


def _masses(curve: _Curve, support: Support, y: float) -> tuple[Any, Any]:
    """Cells of the range, none of which straddles y, by a value in each and the log of its mass."""
    spline, ends = curve.spline(), (min(curve.known), max(curve.known))
    if support.discrete:
        low, high = (support.bound(t)[0] for t in ends)
        cuts = np.rint(np.geomspace(low, high + 1, _FINE * 5))
        cuts = np.unique(np.append(cuts, np.clip([y, y + 1], low, high + 1)))
        middles = (cuts[:-1] + cuts[1:] - 1) / 2
        return middles, np.log(np.diff(cuts) / middles) - spline(np.log(middles))
    here = support.free(np.clip(y, support.low, support.high))
    cuts = np.unique(np.append(np.linspace(*ends, _FINE), [*curve.known, np.clip(here, *ends)]))
    middles = (cuts[:-1] + cuts[1:]) / 2
    return np.where(middles < here, -np.inf, np.inf), np.log(np.diff(cuts)) - spline(middles)
