"""Distributions whose tails have no closed form: skewed ones, and that of an angle."""

import math
from typing import Any

import numpy as np
from scipy import special

from relaplace.dist.family import NONNEGATIVE, POSITIVE, Generator, Univariate
from relaplace.dist.formulas import LOG_ROOT_TWO_PI, gap, log1mexp, stirling_error
from relaplace.dist.positive import Positive
from relaplace.support.types import Shape
from relaplace.tape.numpy_api.special_functions import log_f_tail
from relaplace.tape.routines.recording import quad
from relaplace.tape.scalar.special import STIRLING
from relaplace.tape.tracing.traced import lift

_NEAR_LOGNORMAL = 2e-3


class SkewNormal(Univariate):
    """Azzalini's density, 2 φ(z) Φ(shape · z) / scale, with z = (x − loc) / scale."""

    arguments = ("loc", "scale", "shape")
    valid_ranges = (None, POSITIVE)

    def __init__(self, loc: Any, scale: Any, shape: Any) -> None:
        self.loc, self.scale, self.shape = lift(loc), lift(scale), lift(shape)

    def log_density(self, x: Any) -> Any:
        z = (x - self.loc) / self.scale
        return _log_skewed(z, self.shape) - np.log(self.scale)

    def log_tail(self, x: Any, upper: bool) -> Any:
        """The tail away from the mean is an integral of what falls from about 1."""
        z = (np.where(np.isinf(x), 0.0, x) - self.loc) / self.scale
        is_upper = z > math.sqrt(2 / math.pi) * self.shape / np.hypot(1.0, self.shape)
        z, shape = np.where(is_upper, -z, z), np.where(is_upper, -self.shape, self.shape)
        step = 1 / np.sqrt(
            1 + z * z + np.where(shape * z < 0, shape**2 * (1 + (shape * z) ** 2), 0)
        )
        first, back, here = step * z, step * shape, special.log_ndtr(shape * z)

        def ratio(t: Any) -> Any:
            return np.exp(
                t * (first - 0.5 * step**2 * t) + (special.log_ndtr(shape * z - back * t) - here)
            )

        outer = _log_skewed(z, shape) + np.log(step * quad(ratio, 0.0, np.inf))
        tail = np.where(is_upper == upper, outer, log1mexp(outer))
        return np.where(np.isinf(x), np.where((x > 0) == upper, -np.inf, 0.0), tail)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        folded, free = abs(rng.standard_normal(shape)), rng.standard_normal(shape)
        return self.loc + self.scale * (self.shape * folded + free) / np.hypot(1.0, self.shape)


def _log_skewed(z: Any, shape: Any) -> Any:
    return math.log(2) - LOG_ROOT_TWO_PI - 0.5 * z * z + special.log_ndtr(shape * z)


class GeneralisedGamma(Positive):
    """Prentice's (1974) form, as flexsurv has it: log x = mu + sigma · log(q² G) / q.

    G is a gamma variate of shape 1 / q². At q = 0 it is the lognormal, at q = 1 the Weibull, and at
    q = sigma the gamma. It is smooth through q = 0.
    """

    arguments = ("mu", "sigma", "q")
    valid_ranges = (None, POSITIVE)
    outside = Positive.unobservable

    def __init__(self, mu: Any, sigma: Any, q: Any) -> None:
        self.mu, self.sigma, self.q = lift(mu), lift(sigma), lift(q)

    def log_density(self, x: Any) -> Any:
        w, square = (np.log(x) - self.mu) / self.sigma, self.q**2
        series = square * np.polyval(STIRLING[4::-1], square * square)
        error = np.where(square < 0.02, series, stirling_error(1 / square))
        fall = w * w * _bend(self.q * w)
        return -fall - np.log(x) - (LOG_ROOT_TWO_PI + error + np.log(self.sigma))

    def log_tail(self, x: Any, upper: bool) -> Any:
        q, inside = self.q, (x > 0) & (x < np.inf) | np.isnan(x)
        w = (np.log(np.where(inside, x, 1.0)) - self.mu) / self.sigma
        is_near = abs(q) < _NEAR_LOGNORMAL
        # There the gamma's slopes in q would cancel, and a saddlepoint is exact to order q³.
        z = w * np.sqrt(2 * _bend(q * w)) + q / 3 - q * q * w / 36
        a, is_lower = 1 / np.where(is_near, 1.0, q) ** 2, (q > 0) != upper
        first, second = (np.where(is_lower, *pair) for pair in ((a, np.inf), (np.inf, a)))
        exact = log_f_tail(first, second, np.where(is_lower, q, -q) * w, False)
        tail = np.where(is_near, special.log_ndtr(-z if upper else z), exact)
        return np.where(inside, tail, np.where((x > 0) == upper, -np.inf, 0.0))

    def draw(self, rng: Generator, shape: Shape) -> Any:
        q = np.where(abs(self.q) < 1e-7, 1e-7, self.q)
        # It is drawn as a log, so that a small shape does not underflow.
        a = 1 / q**2
        log_ratio = np.log(rng.gamma(a + 1, 1 / a, shape)) - rng.exponential(1 / a, shape)
        return np.exp(self.mu + self.sigma * log_ratio / q)


def _bend(u: Any) -> Any:
    """(eᵘ − 1 − u) / u², by its series near zero."""
    series = np.polyval([1 / math.factorial(k) for k in range(11, 1, -1)], u)
    return np.where(abs(u) < 0.1, series, gap(u) / np.where(abs(u) < 0.1, 1.0, u) ** 2)


class VonMises(Univariate):
    """An angle in radians, whose density is in proportion to exp(kappa · cos(x − mean)).

    Values may lie from −π to π, or from 0 to 2π. Draws and the cdf run from −π to π.
    """

    arguments = ("mean", "kappa")
    valid_ranges = (None, NONNEGATIVE)
    support_text = "angles in radians, from −π to π or from 0 to 2π. np.radians converts degrees"
    is_circular = True
    has_modes = True  # one on each side of the cut

    def __init__(self, mean: Any, kappa: Any) -> None:
        self.mean, self.kappa = lift(mean), lift(kappa)

    def ends(self) -> tuple[Any, Any]:
        return -np.pi, np.pi

    def unobservable(self, x: Any) -> Any:
        return abs(x) > 2 * np.pi + 0.02  # which allows for angles that were rounded

    def _log_peak(self) -> Any:
        # At zero, i0e has a kink that i0 has not.
        small = np.log(special.i0(np.where(self.kappa < 1, self.kappa, 0.0))) - self.kappa
        return -np.where(self.kappa < 1, small, np.log(special.i0e(self.kappa))) - np.log(2 * np.pi)

    def _fall(self, x: Any) -> Any:
        return 2 * self.kappa * np.sin(0.5 * (x - self.mean)) ** 2

    def log_density(self, x: Any) -> Any:
        return self._log_peak() - self._fall(x)

    def log_tail(self, x: Any, upper: bool) -> Any:
        x = np.clip(x, -np.pi, np.pi)
        low, high = (x, np.pi) if upper else (-np.pi, x)
        has_peak = (wrapped(self.mean) >= low) & (wrapped(self.mean) <= high)
        least = np.where(has_peak, 0.0, np.minimum(self._fall(low), self._fall(high)))
        tail = np.log(quad(lambda t: np.exp(least - self._fall(t)), low, high))
        return np.minimum(tail - least + self._log_peak(), 0.0)

    def draw(self, rng: Generator, shape: Shape) -> Any:
        return rng.vonmises(wrapped(self.mean), self.kappa, shape)


def wrapped(angle: Any) -> Any:
    """The same direction, strictly between −π and π."""
    return np.clip((angle + np.pi) % (2 * np.pi) - np.pi, 1e-9 - np.pi, np.pi - 1e-9)
